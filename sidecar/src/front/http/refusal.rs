//! The errors of the HTTP front end.

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};

use crate::front::api::ApiError;

pub struct Refusal(pub StatusCode, pub String);

impl From<ApiError> for Refusal {
    fn from(error: ApiError) -> Self {
        Self(StatusCode::from_u16(error.codes().1).unwrap_or_default(), error.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, format!("{}\n", self.1)).into_response()
    }
}

pub fn bad_request(cause: impl std::fmt::Display) -> Refusal {
    Refusal(StatusCode::BAD_REQUEST, cause.to_string())
}
