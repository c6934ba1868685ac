//! What is needed to answer a request after its head has gone.

use arrayvec::ArrayString;
use mbcast_signalling::msrp::{ByteRange, FailureReport, Flag, Head, Kind, TransactionId};

use super::leg::MessageId;

/// The request that a connection is reading, as far as answering it goes.
#[derive(Clone, Default)]
pub(crate) struct Reply {
    pub(super) connection: u64,
    transaction: ArrayString<32>,
    to_path: String,
    from_path: String,
    failure_report: FailureReport,
    success_report: bool,
    pub(super) message_id: MessageId,
    /// The length of the message, once this request has completed it.
    pub(super) completed: Option<u64>,
}

impl Reply {
    /// Keeps what it needs of `head`, in the memory that it has.
    pub(super) fn set(&mut self, head: &Head<'_>) {
        self.transaction = ArrayString::from(head.transaction).unwrap_or_default();
        head.to_path.clone_into(&mut self.to_path);
        head.from_path.clone_into(&mut self.from_path);
        self.failure_report = head.failure_report;
        self.success_report = head.success_report;
        self.message_id = MessageId::from(head.message_id.unwrap_or("")).unwrap_or_default();
        self.completed = None;
    }

    /// Writes the response and the success report, where the sender wants them (RFC 4975 7.1.2).
    pub(super) fn write(&self, status: u16, out: &mut Vec<u8>) {
        let wanted = match self.failure_report {
            FailureReport::Yes => true,
            FailureReport::Partial => status != 200,
            FailureReport::No => false,
        };
        let (to, from) = (&self.to_path, &self.from_path);
        if wanted {
            let request = Head::new(&self.transaction, Kind::Send, to, from);
            request.response(status).write_frame(&[], Flag::Last, out);
        }
        if let (200, true, Some(total)) = (status, self.success_report, self.completed) {
            let transaction = TransactionId::from_number(rand::random());
            let mut report = Head::new(transaction.as_str(), Kind::Report, from, to);
            report.message_id = Some(&self.message_id);
            report.status = Some(200);
            report.byte_range = Some(ByteRange {
                start: 1,
                end: Some(total),
                total: Some(total),
            });
            report.write_frame(&[], Flag::Last, out);
        }
    }
}
