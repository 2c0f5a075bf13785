//! The files of `web`, which build.rs has compressed into the binary.

use super::{
    call::Call,
    reply::{self, Amend, Answer, Refusal},
};
use hyper::{StatusCode, header};
use std::io::Read;

/// Each path with its content in gzip.
const ASSETS: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/assets.rs"));

pub(super) fn no_such_route() -> Refusal {
    Refusal::missing("there is no such route; /api/openapi.json lists them")
}

pub(super) async fn serve(call: Call) -> Answer {
    let path = match call.head.uri.path() {
        "/" => "/index.html",
        "/login" => "/login/index.html",
        path => path,
    };
    let &(_, packed) = ASSETS.iter().find(|(name, _)| *name == path).ok_or_else(no_such_route)?;
    let kind = match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => reply::JSON,
    };
    // gzip ends with the checksum and length of its content.
    let tag = format!("W/\"{}\"", hex::encode(packed.last_chunk::<8>().unwrap_or(&[0; 8])));
    let reply = if call.header("if-none-match") == Some(&tag) {
        reply::empty(StatusCode::NOT_MODIFIED)
    } else if call.header("accept-encoding").is_some_and(|encodings| encodings.contains("gzip")) {
        reply::whole(kind, packed).with(header::CONTENT_ENCODING, "gzip")
    } else {
        let mut plain = Vec::new();
        flate2::bufread::GzDecoder::new(packed).read_to_end(&mut plain).map_err(Refusal::broken)?;
        reply::whole(kind, plain)
    };
    Ok(reply
        .with(header::ETAG, &tag)
        .with(header::CACHE_CONTROL, "private, no-cache")
        .with(header::VARY, "accept-encoding"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_page_takes_at_most_200_kb() {
        assert!((1..=200_000).contains(&super::ASSETS.iter().map(|(_, packed)| packed.len()).sum::<usize>()));
    }
}
