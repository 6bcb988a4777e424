//! The only code that knows N-API.

use crate::{Error, Policy, Request};
use napi::bindgen_prelude::{Buffer, Uint8Array};
use napi_derive::napi;

#[napi(object)]
pub struct Reply {
    pub text: String,
    pub stored: Option<Buffer>,
}

#[napi]
pub struct NativePolicy {
    policy: Policy,
}

/// `lib/core.ts` turns this message into an error of the right class.
fn thrown(error: Error) -> napi::Error {
    napi::Error::from_reason(serde_json::json!([error.code.as_str(), error.path, error.message]).to_string())
}

#[napi]
impl NativePolicy {
    #[napi(constructor, catch_unwind)]
    pub fn new(text: String, slots: &[u8]) -> napi::Result<Self> {
        Ok(NativePolicy { policy: Policy::compile(&text, slots).map_err(thrown)? })
    }

    #[napi(catch_unwind)]
    pub fn answer(
        &self,
        text: String,
        slots: &[u8],
        rows: &[u8],
        answers: Vec<Uint8Array>,
    ) -> napi::Result<Reply> {
        let answers: Vec<&[u8]> = answers.iter().map(|bytes| &bytes[..]).collect();
        let reply =
            self.policy.answer(&Request { text: &text, slots, rows, answers: &answers }).map_err(thrown)?;
        Ok(Reply { text: reply.text, stored: reply.stored.map(Buffer::from) })
    }
}
