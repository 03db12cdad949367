//! One life cycle on each kind of drive.
