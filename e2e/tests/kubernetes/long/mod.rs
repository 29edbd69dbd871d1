//! What takes too long for every change. `make e2e-long` runs these.

mod upgrade;
mod zones;
