//! The chart and the built programs on real Kubernetes, through the real `helm` and `kubectl`. `e2e/run` starts these.

mod admission;
mod api;
mod benchmark;
mod bundled;
mod capacity;
mod clouds;
mod crowd;
mod diagnosis;
mod edits;
mod harness;
mod helm;
mod load;
mod long;
mod memory;
mod meshes;
mod operator;
mod outages;
mod resources;
mod rollouts;
mod soak;
mod stand_ins;
mod story;
mod topology;
mod unrelated;
