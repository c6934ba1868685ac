use super::{Error, TransactionId};

/// What a frame is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind<'a> {
    /// A chunk of a message.
    Send,
    /// A delivery report.
    Report,
    /// A response, with its status code.
    Response(u16),
    /// A request of another method, to be answered with 501.
    Other(&'a str),
}

/// Which responses the sender of a request wants (RFC 4975 §7.1.2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum FailureReport {
    /// All of them.
    #[default]
    Yes,
    /// Only errors.
    Partial,
    /// None.
    No,
}

/// Where a chunk lies in its message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ByteRange {
    /// The first byte, counted from 1.
    pub start: u64,
    /// The last byte, if the sender knows it. An interrupted chunk ends sooner.
    pub end: Option<u64>,
    /// The length of the message, if the sender knows it.
    pub total: Option<u64>,
}

impl ByteRange {
    fn parse(text: &str) -> Option<Self> {
        // Lengths can be added to any of these without overflow.
        let number = |text: &str| u64::try_from(text.parse::<i64>().ok()?).ok();
        let known = |text: &str| match text {
            "*" => Some(None),
            _ => number(text).map(Some),
        };
        let (start, rest) = text.split_once('-')?;
        let (end, total) = rest.split_once('/')?;
        let (start, end, total) = (number(start)?, known(end)?, known(total)?);
        // An empty chunk is written `1-0/0`.
        let before = start.checked_sub(1)?;
        let last = end.unwrap_or(before);
        (before <= last && total.is_none_or(|total| last <= total)).then_some(Self {
            start,
            end,
            total,
        })
    }
}

/// The start line and the headers of a frame. Headers not listed here are skipped.
///
/// A head that was parsed holds no control characters. Text put into one by hand must hold none.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Head<'a> {
    /// The transaction identifier.
    pub transaction: &'a str,
    /// The method or status.
    pub kind: Kind<'a>,
    /// `To-Path`.
    pub to_path: &'a str,
    /// `From-Path`.
    pub from_path: &'a str,
    /// `Message-ID`.
    pub message_id: Option<&'a str>,
    /// `Byte-Range`. Without it a chunk starts at the first byte.
    pub byte_range: Option<ByteRange>,
    /// `Success-Report`.
    pub success_report: bool,
    /// `Failure-Report`.
    pub failure_report: FailureReport,
    /// The code in the `Status` header of a REPORT.
    pub status: Option<u16>,
    /// `Content-Type`, which is present exactly when the frame has a body.
    pub content_type: Option<&'a str>,
}

impl<'a> Head<'a> {
    /// A head with only the two paths.
    pub fn new(transaction: &'a str, kind: Kind<'a>, to_path: &'a str, from_path: &'a str) -> Self {
        Self {
            transaction,
            kind,
            to_path,
            from_path,
            message_id: None,
            byte_range: None,
            success_report: false,
            failure_report: FailureReport::Yes,
            status: None,
            content_type: None,
        }
    }

    /// The response to this request, addressed to the previous hop (RFC 4975 §7.2).
    pub fn response(&self, code: u16) -> Self {
        let first = |path: &'a str| path.split_once(' ').map_or(path, |(first, _)| first);
        Self::new(
            self.transaction,
            Kind::Response(code),
            first(self.from_path),
            first(self.to_path),
        )
    }

    pub(super) fn from_start_line(line: &'a str) -> Option<(Self, TransactionId)> {
        let (transaction, rest) = line.strip_prefix("MSRP ")?.split_once(' ')?;
        let kind = match rest {
            "SEND" => Kind::Send,
            "REPORT" => Kind::Report,
            _ if !rest.is_empty() && rest.bytes().all(|b| b.is_ascii_uppercase()) => {
                Kind::Other(rest)
            }
            _ => Kind::Response(status_code(rest)?),
        };
        Some((
            Self::new(transaction, kind, "", ""),
            TransactionId::new(transaction)?,
        ))
    }

    pub(super) fn read_header(&mut self, line: &'a str) -> Result<(), Error> {
        let (name, value) = line.split_once(':').ok_or(Error::Header("no colon"))?;
        let value = value.trim_ascii();
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        let says = |word: &str| value.eq_ignore_ascii_case(word);
        if is("To-Path") {
            self.to_path = value;
        } else if is("From-Path") {
            self.from_path = value;
        } else if is("Message-ID") {
            self.message_id = Some(value);
        } else if is("Byte-Range") {
            self.byte_range = Some(ByteRange::parse(value).ok_or(Error::Header("Byte-Range"))?);
        } else if is("Content-Type") {
            self.content_type = Some(value);
        } else if is("Success-Report") {
            self.success_report = says("yes");
        } else if is("Failure-Report") {
            self.failure_report = match () {
                () if says("no") => FailureReport::No,
                () if says("partial") => FailureReport::Partial,
                () => FailureReport::Yes,
            };
        } else if is("Status") {
            let code = value
                .split_once(' ')
                .and_then(|(_namespace, rest)| status_code(rest));
            self.status = Some(code.ok_or(Error::Header("Status"))?);
        }
        Ok(())
    }
}

/// Three digits, then an optional comment.
fn status_code(text: &str) -> Option<u16> {
    let digits = text.split(' ').next().filter(|digits| digits.len() == 3)?;
    digits.parse().ok().filter(|code| *code >= 100)
}
