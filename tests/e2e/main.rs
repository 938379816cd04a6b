//! Real clients and real daemons, each test in network namespaces of its own.

mod apt;
mod bad_peers;
mod carrying;
mod clients;
mod commands;
mod conformance;
mod gateway;
mod lan;
mod links;
mod mirrors;
mod placement;
mod privacy;
mod proxy;
mod radios;
mod rebates;
mod rekey;
mod reported;
mod setup;
mod sharing;
mod single_flight;
mod starting;
mod store;
mod support;
