//! The pool lock and the control socket, across namespaces, users and releases.
