//! The gap that a removed variant leaves.

use serde::{Deserialize, Serialize};

/// Peers know a variant by its position, so a removed one keeps its place with this type, which has no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Retired {}
