//! The ways in which one request can fail, by name, for schedules that are drawn at random.

use bstr::ByteSlice;

use super::{Act, End, Kind, Seen, packet};

const LOAD: &str = "GitLab is currently unable to handle this request due to load.\n";
pub const ANONYMOUS_LIMIT: &str = "GitHub is temporarily limiting some unauthenticated downloads to protect the \
                                   stability of the platform. Please retry later or authenticate.\n";

/// `name` is a status, `busy`, `anonymous`, `page`, `silence`, an end of the connection, `cutN` for N% of
/// `reply_size`, or `flipN` for one bit at N% of a pack. With `-done` the server has done its work first, and with
/// `-working` it is still at it.
pub fn fault(name: &str, request: &Seen, reply_size: usize) -> Act {
    if let Some(name) = name.strip_suffix("-done") {
        return fault(name, request, reply_size).after_work();
    } else if let Some(name) = name.strip_suffix("-working") {
        return fault(name, request, reply_size).while_at_work(20);
    } else if name.starts_with("cut") && request.kind() == Kind::Push {
        // A real cut would also kill this server's post-receive hook, whichever helper met it.
        return Act::Unfinished(b"00".into(), End::Close).after_work();
    } else if let Some(percent) = name.strip_prefix("cut") {
        return Act::Cut(reply_size * percent.parse::<usize>().unwrap() / 100, End::Close);
    } else if let Some(percent) = name.strip_prefix("flip") {
        let percent: usize = percent.parse().unwrap();
        return Act::rewrite(move |_, mut body| {
            // Nothing guards the bytes before a pack but TLS.
            if let Some(start) = body.find("\x01PACK").map(|at| at + 13) {
                let at = start + (body.len() - 4 - start) * percent / 100;
                body[at] ^= 4;
            }
            body
        });
    }
    match name {
        "busy" if matches!(request.kind(), Kind::Push | Kind::Probe) => {
            let report = packet("\x01001aunpack server is busy\n0000");
            in_band(request, format!("{report}{}0000", packet(&format!("\x02{LOAD}"))))
        }
        "busy" => in_band(request, packet(&format!("ERR {LOAD}"))),
        "anonymous" => in_band(request, packet(&format!("ERR {ANONYMOUS_LIMIT}"))),
        "401" => Act::status(401, &[("www-authenticate", "Basic realm=\"test\"")]),
        "page" => Act::typed(200, "text/html", "<html>Please sign in</html>"),
        "302" | "307" => Act::status(name.parse().unwrap(), &[("location", "/portal")]),
        "goaway" if request.is_http2 => Act::Break(End::GoAway),
        "close" | "goaway" => Act::Break(End::Close),
        "silence" => Act::Break(End::Stall),
        "reset" => Act::Break(End::Reset),
        status => Act::status(status.parse().expect("the name of a fault"), &[]),
    }
}

/// A 200 that any of git's requests takes for a smart server's.
pub fn in_band(request: &Seen, body: String) -> Act {
    let service = if request.target.contains("receive") { "receive" } else { "upload" };
    Act::typed(200, &format!("application/x-git-{service}-pack-advertisement"), body)
}
