//! The chart and the built programs on real Kubernetes, through the real `helm` and `kubectl`. `e2e/run` starts these.

mod admission;
mod benchmark;
mod bundled;
mod crowd;
mod harness;
mod load;
mod memory;
mod operator;
mod resources;
mod rollouts;
mod story;
mod topology;
mod unrelated;
