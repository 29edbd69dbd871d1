use larder_values::Failure;
use tonic::Code;

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{0}")]
    Unknown(String),
    #[error("{0}")]
    Invalid(String),
    #[error("there is an item with this key")]
    Exists,
    #[error("there is no item with this key and version")]
    Changed,
    #[error("the batch's replies are over {0} bytes; ask for this one again")]
    BatchFull(usize),
    #[error(transparent)]
    Failed(#[from] Failure),
}

impl From<ApiError> for larder_proto::cache::Error {
    fn from(error: ApiError) -> Self {
        Self { code: error.codes().0 as i32, message: error.to_string() }
    }
}

impl ApiError {
    /// gRPC's code for it, and HTTP's.
    pub fn codes(&self) -> (Code, u16) {
        use Failure::*;
        match self {
            Self::Unknown(_) | Self::Failed(CacheDeleted | NoRegion) => (Code::NotFound, 404),
            Self::Invalid(_) | Self::Failed(BadTags | BadCursor | Apart) => (Code::InvalidArgument, 400),
            Self::Exists => (Code::AlreadyExists, 412),
            Self::Changed => (Code::Aborted, 412),
            Self::Failed(KeyTooLarge(_)) => (Code::InvalidArgument, 414),
            Self::Failed(ValueTooLarge(_) | TooLargeForMember { .. } | Overgrown { .. }) => {
                (Code::InvalidArgument, 413)
            }
            Self::BatchFull(_) | Self::Failed(OutOfMemory | Program(_) | ReplyTooLong(_)) => {
                (Code::ResourceExhausted, 507)
            }
            Self::Failed(TimedOut) => (Code::DeadlineExceeded, 504),
            Self::Failed(
                Busy
                | Store(_)
                | Unlent
                | DatabaseClosed
                | Failure::Contended(_)
                | Failure::Unlocked
                | Failure::PastLimit(_)
                | Failure::Unreadable,
            ) => (Code::Unavailable, 503),
            Self::Failed(
                NotAnInteger
                | FieldNotAnInteger
                | NotAFloat
                | FieldNotAFloat
                | NotFinite
                | NotAScore
                | Overflow
                | WrongKind
                | Rejected(_)
                | Refused { .. }
                | NoPolicy
                | NotARow
                | Worded(_)
                | Retired(_),
            ) => (Code::FailedPrecondition, 409),
        }
    }
}
