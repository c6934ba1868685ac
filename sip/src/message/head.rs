use super::{Headers, Method, is_token};

/// Why bytes are not a SIP message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// The first line is neither a request line nor a status line.
    #[error("malformed start line")]
    StartLine,
    /// The protocol version is not 2.0.
    #[error("unsupported SIP version")]
    Version,
    /// A line is not `name: value`.
    #[error("malformed header line")]
    HeaderLine,
    /// A header that every message needs is missing, repeated or unreadable.
    #[error("missing or malformed {0}")]
    Header(&'static str),
    /// There are more header fields than allowed.
    #[error("too many headers")]
    TooManyHeaders,
    /// The message is larger than allowed.
    #[error("message too large")]
    TooLarge,
    /// The message ends before its head or its declared body does.
    #[error("truncated message")]
    Truncated,
}

impl ParseError {
    /// The status that refuses such a request.
    pub(crate) fn status(self) -> u16 {
        match self {
            Self::Version => 505,
            Self::TooLarge | Self::TooManyHeaders => 513,
            _ => 400,
        }
    }
}

#[derive(Debug)]
pub(crate) enum StartLine {
    Request(Method, String),
    Response(u16, String),
}

/// A start line and headers.
#[derive(Debug)]
pub(crate) struct Head {
    pub(crate) start: StartLine,
    pub(crate) headers: Headers,
    /// A fault that still leaves enough to address a refusal.
    pub(crate) fault: Option<ParseError>,
}

impl Head {
    /// Reads everything before the empty line.
    pub(crate) fn parse(bytes: &[u8], max_headers: usize) -> Result<Self, ParseError> {
        // Validating first is several times faster than the lossy conversion.
        let text =
            str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Into::into);
        let mut lines = text.lines();
        let (start, mut fault) = start_line(lines.next().unwrap_or_default())?;
        let mut headers = Headers::with_capacity(text.len() + 32);
        for line in lines {
            let field = line
                .split_once(':')
                .map(|(name, value)| (name.trim_ascii_end(), value));
            // A control character at either end would hide a number or a token from this reader,
            // and once made a blank, not from the next.
            let is_control = |c: char| c.is_ascii_control();
            let folded = line.starts_with([' ', '\t']);
            let value = field
                .filter(|_| !folded)
                .map_or(line, |(_, value)| value)
                .trim_ascii();
            if value.starts_with(is_control) || value.ends_with(is_control) {
                fault = Some(ParseError::HeaderLine);
            }
            match field {
                _ if folded && headers.continue_last(value) => {}
                _ if headers.len() == max_headers => {
                    fault = Some(ParseError::TooManyHeaders);
                    break;
                }
                Some((name, _)) if is_token(name) => headers.push_str(name, value),
                _ => fault = Some(ParseError::HeaderLine),
            }
        }
        Ok(Self {
            start,
            headers,
            fault,
        })
    }

    /// The declared length of the body. Two that differ are refused, as a proxy may have believed
    /// the other one.
    pub(crate) fn content_length(&self) -> Result<Option<usize>, ParseError> {
        let mut values = self.headers.all("Content-Length");
        let Some(first) = values.next() else {
            return Ok(None);
        };
        let sound =
            first.bytes().all(|byte| byte.is_ascii_digit()) && values.all(|other| other == first);
        first
            .parse()
            .ok()
            .filter(|_| sound)
            .map(Some)
            .ok_or(ParseError::Header("Content-Length"))
    }
}

fn start_line(line: &str) -> Result<(StartLine, Option<ParseError>), ParseError> {
    let (first, rest) = line.split_once(' ').ok_or(ParseError::StartLine)?;
    if first.eq_ignore_ascii_case("SIP/2.0") {
        let (status, reason) = rest.split_once(' ').unwrap_or((rest, ""));
        let status = status
            .parse()
            .ok()
            .filter(|status| (100..700).contains(status));
        let reason = reason.replace(char::is_control, " ");
        return Ok((
            StartLine::Response(status.ok_or(ParseError::StartLine)?, reason),
            None,
        ));
    }
    let (uri, version) = rest
        .trim_end()
        .rsplit_once(' ')
        .ok_or(ParseError::StartLine)?;
    if !is_token(first)
        || !version
            .get(..4)
            .is_some_and(|name| name.eq_ignore_ascii_case("SIP/"))
    {
        return Err(ParseError::StartLine);
    }
    let fault = if &version[4..] != "2.0" {
        Some(ParseError::Version)
    } else if !uri.contains(':') || uri.bytes().any(|byte| byte <= b' ' || byte == b'<') {
        Some(ParseError::StartLine)
    } else {
        None
    };
    Ok((
        StartLine::Request(Method::from_token(first), uri.to_owned()),
        fault,
    ))
}
