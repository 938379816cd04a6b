//! Real clients and real daemons, each test in network namespaces of its own.

mod apt;
mod bad_peers;
mod commands;
mod gateway;
mod links;
mod placement;
mod privacy;
mod proxy;
mod radios;
mod sharing;
mod single_flight;
mod starting;
mod store;
mod support;
