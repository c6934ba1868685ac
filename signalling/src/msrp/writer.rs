use bytes::BufMut;

use super::{DELIMITER, FailureReport, Flag, Head, Kind};

impl Head<'_> {
    /// Writes the start line and the headers, and the empty line if a body follows.
    ///
    /// A buffer that cannot grow needs room for [`encoded_len`](Self::encoded_len) bytes.
    pub fn write(&self, out: &mut impl BufMut) {
        self.spell(&mut |piece| out.put_slice(piece));
    }

    /// Writes what follows the body: [`end_len`](Self::end_len) bytes.
    pub fn write_end(&self, flag: Flag, out: &mut impl BufMut) {
        out.put_slice(dashes(self.content_type.is_some()));
        out.put_slice(self.transaction.as_bytes());
        out.put_slice(&[flag.byte(), b'\r', b'\n']);
    }

    /// Writes a whole frame. `body` must be empty unless there is a content type.
    pub fn write_frame(&self, body: &[u8], flag: Flag, out: &mut impl BufMut) {
        self.write(out);
        out.put_slice(body);
        self.write_end(flag, out);
    }

    /// How many bytes [`write`](Self::write) writes.
    pub fn encoded_len(&self) -> usize {
        let mut length = 0;
        self.spell(&mut |piece| length += piece.len());
        length
    }

    /// How many bytes [`write_end`](Self::write_end) writes.
    pub fn end_len(&self) -> usize {
        dashes(self.content_type.is_some()).len() + self.transaction.len() + b"$\r\n".len()
    }

    /// RFC 4975 §9: the paths come first and `Content-Type` last.
    fn spell(&self, put: &mut impl FnMut(&[u8])) {
        put(b"MSRP ");
        put(self.transaction.as_bytes());
        put(b" ");
        match self.kind {
            Kind::Send => put(b"SEND"),
            Kind::Report => put(b"REPORT"),
            Kind::Other(method) => put(method.as_bytes()),
            Kind::Response(code) => status(code, put),
        }
        put(b"\r\nTo-Path: ");
        put(self.to_path.as_bytes());
        put(b"\r\nFrom-Path: ");
        put(self.from_path.as_bytes());
        if let Some(id) = self.message_id {
            put(b"\r\nMessage-ID: ");
            put(id.as_bytes());
        }
        if let Some(range) = self.byte_range {
            put(b"\r\nByte-Range: ");
            number(range.start, put);
            for (separator, value) in [(b"-", range.end), (b"/", range.total)] {
                put(separator);
                match value {
                    Some(value) => number(value, put),
                    None => put(b"*"),
                }
            }
        }
        if self.success_report {
            put(b"\r\nSuccess-Report: yes");
        }
        match self.failure_report {
            FailureReport::Yes => {}
            FailureReport::Partial => put(b"\r\nFailure-Report: partial"),
            FailureReport::No => put(b"\r\nFailure-Report: no"),
        }
        if let Some(code) = self.status {
            put(b"\r\nStatus: 000 ");
            status(code, put);
        }
        if let Some(content_type) = self.content_type {
            put(b"\r\nContent-Type: ");
            put(content_type.as_bytes());
            put(b"\r\n");
        }
        put(b"\r\n");
    }
}

fn dashes(after_body: bool) -> &'static [u8] {
    if after_body {
        DELIMITER
    } else {
        &DELIMITER[2..]
    }
}

/// RFC 4975 §10.
fn status(code: u16, put: &mut impl FnMut(&[u8])) {
    number(code.into(), put);
    put(match code {
        200 => b" OK",
        400 => b" Bad Request",
        403 => b" Forbidden",
        408 => b" Timeout",
        413 => b" Stop Sending",
        415 => b" Unsupported Media Type",
        481 => b" No Such Session",
        501 => b" Unknown Method",
        506 => b" Session Already Bound",
        _ => b"",
    });
}

fn number(mut value: u64, put: &mut impl FnMut(&[u8])) {
    let mut digits = [0; 20];
    let mut at = digits.len();
    loop {
        at -= 1;
        digits[at] = b'0' + (value % 10) as u8;
        value /= 10;
        if value == 0 {
            return put(&digits[at..]);
        }
    }
}
