//! The operator on a bad day: crashes, a faulty network, rivals, restores, wrong clocks and careless neighbours.

mod kubelet;

mod busy;
mod crashes;
mod crowd;
mod neighbours;
mod network;
mod restarts;
mod restores;
mod rivals;
mod specs;
mod time;
