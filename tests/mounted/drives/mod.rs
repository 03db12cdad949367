//! Drives of every kind leave, hang, fail and come back.

mod branches;
mod departures;
mod faults;
mod hardware;
mod identities;
mod idle;
mod kinds;
mod media;
mod outage;
mod slow_sectors;
mod strangers;
