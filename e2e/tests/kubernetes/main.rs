//! The chart and the built programs on real Kubernetes, through the real `helm` and `kubectl`. `e2e/run` starts these.

mod benchmark;
mod bundled;
mod harness;
mod load;
mod memory;
mod resources;
mod rollouts;
mod story;
mod topology;
