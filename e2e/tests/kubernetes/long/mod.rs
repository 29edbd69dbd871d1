//! What takes too long for every change. `make e2e-long` runs these.

mod capacity;
mod jobs;
mod upgrade;
mod zones;
