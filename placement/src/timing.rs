//! The spans of time that members and the operator both count on.

use std::time::Duration;

/// How long one word from the operator, or from a majority of members, lets a member go on serving.
pub const STANDING: Duration = Duration::from_secs(2);

/// A member that has heard no leading operator for this long asks for another.
pub const LEADERLESS: Duration = Duration::from_millis(1400);

/// A member that is back from being down within this time has its copies again, and is sent only what it has missed.
pub const ABSENCE: Duration = Duration::from_secs(30);

/// How long a member counts requests before it says which partitions are busy.
pub const HEAT_WINDOW: Duration = Duration::from_secs(2);
