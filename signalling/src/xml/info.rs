//! `mcdata-info` (TS 24.282 D.1).

use std::fmt::{self, Display};

use super::OURS;
use super::reader::{Element, read};
use super::writer::Writer;
use crate::{Error, Format, mime};

macro_rules! request_types {
    ($(#[$doc:meta] $variant:ident = $word:literal,)+) => {
        /// What a request asks for.
        #[derive(Debug, Clone, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum RequestType {
            $(#[$doc] $variant,)+
            /// Any other value.
            Other(String),
        }

        impl RequestType {
            /// The value of `request-type`.
            pub fn as_str(&self) -> &str {
                match self {
                    $(Self::$variant => $word,)+
                    Self::Other(word) => word,
                }
            }
        }

        impl From<&str> for RequestType {
            fn from(word: &str) -> Self {
                match word {
                    $($word => Self::$variant,)+
                    _ => Self::Other(word.to_owned()),
                }
            }
        }
    };
}

request_types! {
    /// Standalone short data to a user.
    OneToOneSds = "one-to-one-sds",
    /// Standalone short data to a group.
    GroupSds = "group-sds",
    /// A short data session with a user.
    OneToOneSdsSession = "one-to-one-sds-session",
    /// A short data session in a group.
    GroupSdsSession = "group-sds-session",
    /// A file to a user.
    OneToOneFd = "one-to-one-fd",
    /// A file to a group.
    GroupFd = "group-fd",
    /// Where the content server is.
    DiscoveryRequest = "msf-disc-req",
    /// The answer to that.
    DiscoveryResponse = "msf-disc-res",
    /// A network notification.
    Notify = "notify",
    /// IP connectivity with a user.
    OneToOneIp = "one-to-one-ipconn",
    /// Our own: IP connectivity in a group.
    GroupIp = "group-ipconn",
    /// A subscription to the state of functional aliases.
    AliasStatus = "functional-alias-status-determination",
    /// A change to what the message store keeps.
    StoreControl = "store-comms-in-msgstore-ctrl-req",
}

impl Display for RequestType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Our own: how the sender would like a group to be reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// Each member by itself.
    Unicast,
    /// On a bearer, where there is one.
    Broadcast,
}

impl Display for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Unicast {
            "unicast"
        } else {
            "broadcast"
        })
    }
}

/// How a parameter's value is written.
#[derive(Clone, Copy)]
enum Form {
    Bare,
    Uri,
    Text,
    Boolean,
    /// Bare, with `enable` for true and `disable` for false.
    Switch,
    /// Bare, in our namespace.
    Ours,
}

trait Parameter: Sized + Display {
    fn read(element: Element, name: &'static str) -> Result<Self, Error>;

    fn write(&self, w: &mut Writer, name: &str, form: Form) {
        match form {
            Form::Bare => w.value(name, self),
            Form::Uri => w.wrapped(name, "mcdataURI", self),
            Form::Text => w.wrapped(name, "mcdataString", self),
            Form::Boolean => w.wrapped(name, "mcdataBoolean", self),
            Form::Switch => w.value(
                name,
                if self.to_string() == "true" {
                    "enable"
                } else {
                    "disable"
                },
            ),
            Form::Ours => w.element(name, &[("xmlns", OURS)], |w| w.text(self)),
        }
    }
}

impl Parameter for String {
    fn read(element: Element, name: &'static str) -> Result<Self, Error> {
        element.parse(name)
    }
}

impl Parameter for u32 {
    fn read(element: Element, name: &'static str) -> Result<Self, Error> {
        element.parse(name)
    }
}

impl Parameter for bool {
    fn read(element: Element, name: &'static str) -> Result<Self, Error> {
        element.choice(name, &["true", "1", "enable"], &["false", "0", "disable"])
    }
}

impl Parameter for RequestType {
    fn read(element: Element, name: &'static str) -> Result<Self, Error> {
        element.text(name).map(Self::from)
    }
}

impl Parameter for Delivery {
    fn read(element: Element, name: &'static str) -> Result<Self, Error> {
        let unicast = element.choice(name, &["unicast"], &["broadcast"])?;
        Ok(if unicast {
            Self::Unicast
        } else {
            Self::Broadcast
        })
    }
}

macro_rules! parameters {
    ($($writer:ident { $(#[$doc:meta] $field:ident: $type:ty = $form:ident($name:literal),)+ })+) => {
        /// The parameters of a request. Its `Debug` form hides the access token.
        #[derive(Clone, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Info {
            $($(#[$doc] pub $field: Option<$type>,)+)+
        }

        impl Info {
            fn read_parameter(&mut self, element: Element) -> Result<(), Error> {
                match element.name() {
                    $($($name => self.$field = Some(Parameter::read(element, $name)?),)+)+
                    _ => {}
                }
                Ok(())
            }

            $(fn $writer(&self, w: &mut Writer) {
                $(self.$field.iter().for_each(|value| value.write(w, $name, Form::$form));)+
            })+
        }

        impl fmt::Debug for Info {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let shown = Self { access_token: self.access_token.as_ref().map(|_| "(hidden)".into()), ..self.clone() };
                let mut fields = f.debug_struct("Info");
                $($(if let Some(value) = &shown.$field {
                    fields.field(stringify!($field), value);
                })+)+
                fields.finish()
            }
        }
    };
}

parameters! {
    write_sequence {
        /// The token of a log-on. A server must not forward it.
        access_token: String = Text("mcdata-access-token"),
        /// What is asked for.
        request_type: RequestType = Bare("request-type"),
        /// On the uplink the group or the served user; on the downlink the recipient.
        request_uri: String = Uri("mcdata-request-uri"),
        /// The sender, as the server knows them.
        calling_user: String = Uri("mcdata-calling-user-id"),
        /// The callee.
        called_party: String = Uri("mcdata-called-party-id"),
        /// The group, on the downlink and in notifications.
        calling_group: String = Uri("mcdata-calling-group-id"),
        /// An emergency alert is raised or cancelled.
        alert: bool = Boolean("alert-ind"),
        /// Whose alert is cancelled, if not the sender's.
        originated_by: String = Uri("originated-by"),
        /// The client ID.
        client_id: String = Text("mcdata-client-id"),
        /// The controlling function's identity, or the content server's URL.
        controller_psi: String = Uri("mcdata-controller-psi"),
        /// A migrating user's ID in the partner system.
        partner_id: String = Uri("partner-mcdata-id"),
    }
    write_extensions {
        /// An emergency starts or is cancelled.
        emergency: bool = Bare("emergency-ind"),
        /// An imminent peril starts or is cancelled.
        imminent_peril: bool = Bare("imminentperil-ind"),
        /// The server confirms an alert or its cancellation.
        alert_received: bool = Bare("alert-ind-rcvd"),
        /// The server confirms the cancellation of an emergency.
        emergency_received: bool = Bare("emergency-ind-rcvd"),
        /// The recipient is a functional alias.
        call_to_alias: bool = Bare("call-to-functional-alias-ind"),
        /// The INVITE asks for a pre-established session.
        pre_established: bool = Bare("pre-established-session-ind"),
        /// The user is logged on at other clients too.
        multiple_devices: bool = Boolean("multiple-devices-ind"),
        /// The sender's organisation.
        organisation: String = Bare("mc-org"),
        /// The priority that the user asks for.
        priority: u32 = Bare("user-requested-priority"),
        /// The group that a regroup stands for.
        associated_group: String = Bare("associated-group-id"),
        /// The sender's functional alias.
        alias: String = Uri("functional-alias-URI"),
        /// The functional alias that the recipient was reached by.
        called_alias: String = Uri("called-functional-alias-URI"),
        /// Store every one-to-one communication, or none.
        store_all_private: bool = Bare("store-all-private-comms-in-msgstore"),
        /// Store every group communication, or none.
        store_all_group: bool = Bare("store-all-group-comms-in-msgstore"),
        /// Store, or stop storing, communications with the listed users.
        store_specific_private: bool = Switch("store-specific-private-comms-in-msgstore"),
        /// Store, or stop storing, communications in the listed groups.
        store_specific_group: bool = Switch("store-specific-group-comms-in-msgstore"),
        /// Our own: keep the file in the sender's message store (TS 23.282 7.5.2.4.2).
        deposit_file: bool = Ours("deposit-file"),
        /// Our own: the sender's wish for unicast or broadcast.
        delivery: Delivery = Ours("delivery"),
    }
}

impl Info {
    /// Parameters that hold only the request type.
    pub fn new(request_type: RequestType) -> Self {
        Self {
            request_type: Some(request_type),
            ..Self::default()
        }
    }
}

impl Format for Info {
    const MIME: &'static str = mime::INFO;

    /// Procedures disagree on which parameters are inside `anyExt`, so any may be.
    fn decode(data: &[u8]) -> Result<Self, Error> {
        read(data, "mcdatainfo", |root| {
            let mut info = Self::default();
            for holder in root
                .children("mcdata-Params")
                .chain(root.descendants("anyExt"))
            {
                holder
                    .elements()
                    .try_for_each(|element| info.read_parameter(element))?;
            }
            Ok(info)
        })
    }

    fn encode(&self) -> Vec<u8> {
        Writer::document(
            "mcdatainfo",
            &[("xmlns", "urn:3gpp:ns:mcdataInfo:1.0")],
            |w| {
                w.element("mcdata-Params", &[], |w| {
                    self.write_sequence(w);
                    w.unless_empty("anyExt", |w| self.write_extensions(w));
                });
            },
        )
    }
}
