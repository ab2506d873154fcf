//! End-to-end tests, one module a topic. They form one binary so that the harness is linked once.

mod addresses;
mod check;
mod coverage;
mod damage;
mod descriptors;
mod devices;
mod direct3d;
mod edited;
mod ended_threads;
mod hardware;
mod judges;
mod launching;
mod memory;
mod naming;
mod old_traces;
mod other_devices;
mod own_work;
mod programs;
mod regression;
mod replay;
mod replay_faults;
mod rewritten_shaders;
mod same_bytes;
mod snapshots;
mod survival;
mod window;
