//! The statements that store changes, and those that forget old ones.

use mbcast_storage::{Statement, StorageError};
use serde::Serialize;

use super::{Details, Store};
use crate::clock::Time;
use crate::rules::{Change, Communication, Progress, Record, Report, Serial};

/// Communications removed in one transaction, so that requests do not wait long behind it.
const PURGE_BATCH: u64 = 500;

pub(crate) fn statements(changes: &[Change]) -> Vec<Statement> {
    let mut statements = Vec::new();
    for change in changes {
        match change {
            Change::Record(record) => statements.push(put_record(record)),
            Change::Accepted { communication, .. } => {
                statements.push(insert(communication));
                statements.extend(
                    communication
                        .file
                        .as_ref()
                        .map(|file| open_offer(communication, file)),
                );
                statements.push(put_pending(
                    communication.serial,
                    communication.first_pending(),
                ));
            }
            Change::Repeated(communication) => {
                statements.push(put_pending(
                    communication.serial,
                    communication.first_pending(),
                ));
            }
            Change::Withdrawn(serial) => {
                statements.push(progress_statement(Progress::Pending(*serial, None)))
            }
            Change::Undelivered {
                serial, pending, ..
            } => statements.push(put_pending(*serial, pending.clone())),
            Change::Reported(report) => statements.push(put_report(report)),
            Change::Closed(serial) => {
                let delete = Statement::new("DELETE FROM control_offers WHERE serial = $1");
                statements.push(delete.bind(*serial).must_change());
            }
            Change::Published(..) => {}
        }
    }
    statements
}

pub(crate) fn progress_statement(progress: Progress) -> Statement {
    match progress {
        Progress::Pending(serial, Some(recipients)) => put_pending(serial, recipients),
        Progress::Pending(serial, None) => {
            Statement::new("DELETE FROM control_pending WHERE serial = $1").bind(serial)
        }
        Progress::Forwarded(serial, round, through) => Statement::new(
            "UPDATE control_reports SET part = NULL \
             WHERE serial = $1 AND round = $2 AND number <= $3 AND part IS NOT NULL",
        )
        .bind(serial)
        .bind(round as u64)
        .bind(through),
    }
}

pub(super) fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("every map in a record has text keys")
}

fn put_record(record: &Record) -> Statement {
    let (kind, name, present) = record.key();
    if !present {
        return Statement::new("DELETE FROM control_records WHERE kind = $1 AND name = $2")
            .bind(kind)
            .bind(name);
    }
    Statement::new(
        "INSERT INTO control_records VALUES ($1, $2, $3) \
         ON CONFLICT (kind, name) DO UPDATE SET value = excluded.value",
    )
    .bind(kind)
    .bind(name)
    .bind(json(record))
}

fn open_offer(offer: &Communication, file: &str) -> Statement {
    Statement::new("INSERT INTO control_offers VALUES ($1, $2, $3)")
        .bind(offer.serial)
        .bind(file)
        .bind(offer.expires.0)
}

fn put_report(report: &Report) -> Statement {
    Statement::new(
        "INSERT INTO control_reports VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING",
    )
    .bind(report.serial)
    .bind(&*report.user)
    .bind(report.disposition as u8)
    .bind(report.number)
    .bind(report.time.0)
    .bind(report.round as u64)
    .bind(report.part.clone())
}

fn put_pending(serial: Serial, recipients: Vec<u8>) -> Statement {
    Statement::new(
        "INSERT INTO control_pending SELECT serial, expires, $2 FROM control_communications WHERE serial = $1 \
         ON CONFLICT (serial) DO UPDATE SET recipients = excluded.recipients",
    )
    .bind(serial)
    .bind(recipients)
}

fn insert(communication: &Communication) -> Statement {
    let details = Details {
        kind: communication.kind,
        accepted: communication.accepted,
        urgency: communication.urgency,
        wants_reports: communication.wants_reports,
        aggregate: communication.aggregate,
        present: communication.present,
        addressed: communication.addressed,
        content_type: communication.template.content_type.clone(),
    };
    Statement::new(
        "INSERT INTO control_communications VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
    )
    .bind(communication.serial)
    .bind(communication.ids.map(|ids| ids.conversation.to_string()))
    .bind(communication.ids.map(|ids| ids.message.to_string()))
    .bind(&*communication.sender)
    .bind(communication.group.as_deref())
    .bind(communication.expires.0)
    .bind(communication.file.as_deref())
    .bind(json(&details))
    .bind(communication.template.head.clone())
    .bind(communication.template.tail.clone())
    .bind(communication.recipients.join("\n"))
}

impl Store {
    /// Removes communications with a serial below `before`, unless they still wait for a recipient
    /// or offer a file. Returns the lowest serial that is left.
    pub(crate) async fn purge(
        &self,
        now: Time,
        before: Serial,
    ) -> Result<Option<Serial>, StorageError> {
        macro_rules! old {
            ($delete:literal) => {
                Statement::new(concat!(
                    $delete,
                    " WHERE serial IN (SELECT serial FROM control_communications \
                     WHERE serial < $1 AND serial NOT IN (SELECT serial FROM control_offers) \
                     AND serial NOT IN (SELECT serial FROM control_pending) ORDER BY serial LIMIT $2)"
                ))
                .bind(before)
                .bind(PURGE_BATCH)
            };
        }
        let lapsed = Statement::new("DELETE FROM control_pending WHERE expires < $1").bind(now.0);
        self.database.write([lapsed]).await?;
        let batch = || {
            [
                old!("DELETE FROM control_reports"),
                old!("DELETE FROM control_communications"),
            ]
        };
        while self.database.write(batch()).await?.last() == Some(&PURGE_BATCH) {}
        self.number("SELECT MIN(serial) FROM control_communications")
            .await
    }
}
