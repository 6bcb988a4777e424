//! The only code that knows N-API.

use crate::config::Policy;
use crate::error::Error;
use crate::operations::Input;
use crate::protocol::with_operations;
use napi::bindgen_prelude::{Buffer, Uint8Array};
use napi_derive::napi;

/// Set by `scripts/build.mjs`. `lib/addon.ts` uses only the addon that has the id it was built with.
#[cfg(not(test))]
#[napi]
pub fn build_id() -> &'static str {
    option_env!("ROLEPIPE_BUILD_ID").unwrap_or("unknown")
}

#[napi(object)]
pub struct Reply {
    pub text: String,
    pub stored: Option<Buffer>,
}

#[napi]
pub struct NativePolicy {
    policy: Policy,
}

/// `lib/errors.ts` turns this message into an error of the right class.
fn thrown(error: Error) -> napi::Error {
    napi::Error::from_reason(serde_json::json!([error.code.as_str(), error.path, error.message]).to_string())
}

#[napi]
impl NativePolicy {
    #[napi(constructor, catch_unwind)]
    pub fn new(text: String, slots: &[u8]) -> napi::Result<Self> {
        Ok(NativePolicy { policy: Policy::compile(&text, slots).map_err(thrown)? })
    }
}

macro_rules! methods {
    ($($name:ident: $request:ty => $reply:ty,)*) => {
        #[napi]
        impl NativePolicy {$(
            #[napi(catch_unwind)]
            pub fn $name(&self, request: String, slots: &[u8], rows: &[u8], answers: Vec<Uint8Array>, cluster: Option<String>) -> napi::Result<Reply> {
                let answers: Vec<&[u8]> = answers.iter().map(|bytes| &bytes[..]).collect();
                let input = Input { request: &request, slots, rows, answers: &answers, cluster: cluster.as_deref() };
                let reply = self.policy.$name(&input).map_err(thrown)?;
                Ok(Reply { text: reply.text, stored: reply.stored.map(Buffer::from) })
            }
        )*}
    };
}
with_operations!(methods);
