use mbcast_signalling::{
    Application, DataPayload, DispositionRequest, Ids, Message, Part, Payload, SdsSignalling,
    Warning, mime,
};
use uuid::Uuid;

use crate::addressing::{Addressing, Kind};
use crate::client::unix_time;
use crate::{Client, Envelope, Error, Sent};

/// Larger short data is not even offered on the signalling plane, whose limit is about 1,000 bytes.
const SIGNALLING_PLANE_BYTES: usize = 16 * 1024;

/// Short data to be sent.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sds {
    /// From 1 to 255 payloads, of any mix of types.
    pub payloads: Vec<Payload>,
    /// The reports that are wanted.
    pub disposition: Option<DispositionRequest>,
    /// The conversation that it continues. By default it starts one.
    pub conversation: Option<Uuid>,
    /// The Message ID that it answers.
    pub in_reply_to: Option<Uuid>,
    /// The application that it is for, if it is not for the user.
    pub application: Application,
    /// The application metadata container.
    pub metadata: Option<String>,
    /// Whether to use MSRP even if it would fit a SIP MESSAGE.
    pub media_plane: bool,
}

impl Sds {
    /// A message for the user that asks for no report.
    pub fn new(payloads: Vec<Payload>) -> Self {
        let application = Application::default();
        Self {
            payloads,
            disposition: None,
            conversation: None,
            in_reply_to: None,
            application,
            metadata: None,
            media_plane: false,
        }
    }

    /// A message of one text.
    pub fn text(text: &str) -> Result<Self, Error> {
        Ok(Self::new(vec![Payload::text(text)?]))
    }

    /// New identifiers, and the signalling and payload parts that carry them.
    pub(crate) fn parts(
        &self,
        sender: &str,
        conversation: Uuid,
    ) -> Result<(Ids, [Part; 2]), Error> {
        let ids = Ids {
            conversation: self.conversation.unwrap_or(conversation),
            message: Uuid::new_v4(),
        };
        let mut signalling = SdsSignalling::new(unix_time(), ids);
        (signalling.in_reply_to, signalling.disposition) = (self.in_reply_to, self.disposition);
        (signalling.application, signalling.application_metadata) =
            (self.application.clone(), self.metadata.clone());
        signalling.sender = Some(sender.to_owned());
        let signalling = Part::new(mime::SIGNALLING, Message::Sds(signalling).try_encode()?);
        Ok((
            ids,
            [
                signalling,
                Part::of(&DataPayload::new(self.payloads.clone())?),
            ],
        ))
    }
}

impl Client {
    /// Sends standalone short data: in a SIP MESSAGE (9.2.2) or, if it is too large for that,
    /// over MSRP (9.2.3).
    pub async fn send_sds(&self, to: &Envelope, sds: &Sds) -> Result<Sent, Error> {
        let (ids, parts) = sds.parts(self.user(), Uuid::new_v4())?;
        if !sds.media_plane && parts[1].data.len() <= SIGNALLING_PLANE_BYTES {
            match Addressing::new(&self.shared, to, Kind::Sds)?
                .send(ids, &parts)
                .await
            {
                Err(error) if error.warning_code() == Some(Warning::W203.code()) => {}
                outcome => return outcome,
            }
        }
        Box::pin(async {
            let (session, sent) = self
                .shared
                .invite(Addressing::new(&self.shared, to, Kind::Sds)?, None)
                .await?;
            session
                .conclude(session.send_parts(ids, parts).await)
                .await?;
            Ok(Sent { ids, ..sent })
        })
        .await
    }
}
