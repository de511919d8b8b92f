//! Git as we meet it: its child processes, its wire framing and its object formats. Nothing here
//! touches the network.

pub mod command;
pub mod credential;
pub mod hasher;
pub mod id_table;
pub mod lineage;
pub mod local_objects;
pub mod object;
pub mod object_reader;
pub mod pktline;
pub mod repository;
pub mod stock_helper;
