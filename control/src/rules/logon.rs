//! Service authorisation (TS 24.282 7.3), and telling whose request one is.

use std::collections::BTreeSet;
use std::time::Duration;

use mbcast_signalling::Warning;
use mbcast_sip::{ConnectionId, Flow};

use super::registry::{Binding, Device, Home};
use super::{Bulletin, Change, DeviceId, Effect, Event, Origin, Record, State, Timer};
use crate::clock::Time;
use crate::directory::LAB_GROUP;
use crate::id::Id;
use crate::refusal::Refusal;

/// How soon an expiry that could not be stored is tried again.
const EXPIRY_RETRY: Duration = Duration::from_secs(10);

/// The logged-on device that a request came from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Caller {
    pub(crate) user: Id,
    pub(crate) device: DeviceId,
}

/// What a request shows about its sender.
#[derive(Clone, Debug)]
pub(crate) struct Credentials {
    /// The SIP identity: asserted if `origin` is a core, and otherwise only claimed.
    pub(crate) identity: Option<Id>,
    /// The holder of a valid access token in the request, and when the token lapses.
    pub(crate) token: Option<(Id, Time)>,
    pub(crate) origin: Origin,
    pub(crate) client: Option<String>,
}

/// A request to log on, or to stay so.
pub(crate) struct Logon {
    pub(crate) credentials: Credentials,
    /// Tells apart the devices of a client that gives no client ID.
    pub(crate) instance: String,
    pub(crate) flow: Flow,
    pub(crate) lifetime: Duration,
    /// Whether lab mode affiliates this device to its group.
    pub(crate) registers: bool,
}

/// What a log-on is told.
pub(crate) struct Granted {
    pub(crate) device: DeviceId,
    pub(crate) lifetime: Duration,
    pub(crate) multiple_devices: bool,
}

impl State {
    /// Finds the sender's binding. Without one a request gets warning 141.
    pub(crate) fn identify(&self, credentials: &Credentials) -> Result<Caller, Refusal> {
        let rank = |device: &&Device| {
            let same_client = credentials.client.as_ref() == Some(&device.binding.client);
            (same_client, device.binding.origin == credentials.origin)
        };
        let device = self
            .vouched_for(credentials)
            .max_by_key(rank)
            .ok_or(Warning::W141)?;
        Ok(Caller {
            user: device.binding.user.clone(),
            device: device.id,
        })
    }

    /// The devices that these credentials may act for.
    fn vouched_for<'a>(&'a self, credentials: &'a Credentials) -> impl Iterator<Item = &'a Device> {
        let Credentials {
            identity,
            token,
            origin,
            ..
        } = credentials;
        let by_token = token
            .iter()
            .flat_map(|(user, _)| self.registry.of_user(user));
        let by_origin = (identity.iter().filter(|_| token.is_none()))
            .flat_map(|identity| self.registry.of_identity(identity))
            .filter(move |device| {
                self.lab || (*origin != Origin::Unknown && device.binding.origin == *origin)
            });
        (by_token.chain(by_origin))
            .filter(|device| self.directory.user(&device.binding.user).is_some())
    }

    /// The device that a REGISTER or PUBLISH speaks of, if it is logged on already.
    pub(crate) fn own_device(&self, credentials: &Credentials, instance: &str) -> Option<DeviceId> {
        let client = credentials.client.as_deref();
        let own_flow = matches!(
            credentials.origin,
            Origin::Connection(_) | Origin::Datagram(_)
        );
        let by_name = |device: &&Device| device.binding.client == client.unwrap_or(instance);
        let by_flow = |device: &&Device| {
            (own_flow
                || credentials.origin == Origin::Core && client.is_none() && device.binding.named)
                && device.binding.origin == credentials.origin
                && credentials.identity.as_ref() == Some(&device.binding.identity)
                && !(client.is_some() && device.binding.named)
        };
        let found = self.vouched_for(credentials).find(by_name);
        Some(
            found
                .or_else(|| self.vouched_for(credentials).find(by_flow))?
                .id,
        )
    }

    pub(crate) fn log_on(
        &mut self,
        now: Time,
        logon: Logon,
    ) -> Result<(Vec<Change>, Granted), Refusal> {
        let credentials = &logon.credentials;
        let identity = credentials.identity.clone().ok_or(Warning::W101)?;
        let fresh_id = self.next_serial(now);
        let known = self
            .own_device(credentials, &logon.instance)
            .and_then(|id| self.registry.get(id));
        let (user, authorised_until) = match (&credentials.token, known) {
            (Some(token), _) => token.clone(),
            (None, Some(device)) => (device.binding.user.clone(), device.binding.authorised_until),
            (None, None) if self.lab => (identity.clone(), Time::NEVER),
            (None, None) => return Err(Warning::W101.into()),
        };
        let profile = self
            .directory
            .user(&user)
            .filter(|_| authorised_until > now)
            .ok_or(Warning::W101)?;
        let id = known.map_or(fresh_id, |device| device.id);

        let mut changes = Vec::new();
        let others: Vec<_> = self
            .registry
            .of_user(&user)
            .filter(|device| device.id != id)
            .collect();
        let limit = profile.max_devices.unwrap_or(self.config.limits.devices) as usize;
        let excess = if known.is_some() {
            0
        } else {
            (others.len() + 1).saturating_sub(limit)
        };
        // A device that has vanished, or cannot be recognised again, must not lock its user out.
        let stale = others
            .iter()
            .filter(|device| device.binding.flow.is_none() || !device.binding.named);
        let displaced: Vec<_> = stale.take(excess).collect();
        if displaced.len() < excess {
            return Err(Warning::W228.into());
        }
        changes.extend(displaced.iter().flat_map(|device| forget(device.id)));

        let (client, named) = match (&credentials.client, known) {
            (Some(client), _) => (client.clone(), true),
            (None, Some(device)) => (device.binding.client.clone(), device.binding.named),
            (None, None) => (logon.instance, false),
        };
        // A lab tool that comes back under the same contact starts afresh.
        let starts = known.is_none_or(|device| {
            self.lab && !named && device.binding.flow.as_ref() != Some(&logon.flow)
        });
        let expires = (now + logon.lifetime).min(authorised_until);
        // Any node can reach a device through its proxy.
        let tied =
            logon.flow.connection().is_some() || matches!(credentials.origin, Origin::Datagram(_));
        let home = self.replica.as_ref().filter(|_| tied).map(|replica| Home {
            node: replica.node,
            transport: logon.flow.transport(),
            address: logon.flow.remote(),
        });
        let binding = Binding {
            user: user.clone(),
            identity,
            client,
            named,
            expires,
            authorised_until,
            origin: credentials.origin,
            flow: Some(logon.flow),
            home,
            via: None,
        };
        changes.push(Record::Device(id, Some(Box::new(binding))).into());
        if starts {
            // TS 24.282 7.3.2: the profile's implicit affiliations follow authorisation.
            let lab_group = (self.lab && logon.registers).then_some(LAB_GROUP);
            let implicit = profile
                .affiliations
                .iter()
                .map(String::as_str)
                .chain(lab_group);
            let kept = known
                .iter()
                .flat_map(|device| &device.groups)
                .map(|group| &**group);
            let groups = self.open_groups(&user, implicit.chain(kept));
            changes.extend((!groups.is_empty()).then(|| Record::Affiliation(id, groups).into()));
        }
        let granted = Granted {
            device: id,
            lifetime: expires - now,
            multiple_devices: others.len() > excess,
        };
        Ok((changes, granted))
    }

    /// Ends log-ons of one user. With the last one go the user's aliases.
    pub(crate) fn log_off(&self, ids: &[DeviceId]) -> Vec<Change> {
        let devices: Vec<_> = ids.iter().filter_map(|&id| self.registry.get(id)).collect();
        let mut changes: Vec<_> = devices
            .iter()
            .flat_map(|device| forget(device.id))
            .collect();
        if let Some(user) = devices.first().map(|device| &device.binding.user) {
            let left = devices.iter().flat_map(|device| &device.groups);
            let groups: BTreeSet<_> = self
                .away
                .get(user)
                .into_iter()
                .flatten()
                .chain(left)
                .cloned()
                .collect();
            changes.push(Record::Away(user.clone(), groups.into_iter().collect()).into());
            if self
                .registry
                .of_user(user)
                .all(|device| ids.contains(&device.id))
            {
                changes.extend(self.release_aliases(user, &[]));
            }
        }
        changes
    }

    /// The devices that a de-registration names: its own, or with `all`, each that it may act for.
    pub(crate) fn leaving(
        &self,
        credentials: &Credentials,
        instance: &str,
        all: bool,
    ) -> Vec<DeviceId> {
        if all {
            self.vouched_for(credentials)
                .map(|device| device.id)
                .collect()
        } else {
            self.own_device(credentials, instance).into_iter().collect()
        }
    }

    /// Logs a device off unless it has been renewed meanwhile.
    pub(crate) fn expire(&mut self, now: Time, id: DeviceId) -> Vec<Change> {
        if self
            .registry
            .get(id)
            .is_none_or(|device| device.binding.expires > now)
        {
            return Vec::new();
        }
        self.timers.insert((now + EXPIRY_RETRY, Timer::Expiry(id)));
        self.log_off(&[id])
    }

    /// Every node has a device's timer, and one acts on it. The others look again later.
    pub(super) fn handle_expiry(&mut self, now: Time, id: DeviceId) {
        match self.registry.get(id) {
            Some(device) if self.owns(self.share_of(&device.binding.user)) => {
                self.effects.push(Effect::Expire(id));
            }
            Some(device) if device.binding.expires <= now => {
                self.timers.insert((now + EXPIRY_RETRY, Timer::Expiry(id)));
            }
            _ => {}
        }
    }

    /// The binding outlives its connection, so that messages wait for the device to return.
    /// Returns what the other nodes of a cluster are to be told.
    pub(crate) fn handle_closed(&mut self, connection: ConnectionId) -> Option<Bulletin> {
        let mut lost = Vec::new();
        for (device, home) in self.registry.disconnect(connection) {
            self.emit(Event::Unreachable(device));
            lost.extend(home.map(|home| (device, home)));
        }
        if lost.is_empty() {
            return None;
        }
        self.bulletin_of_losses(lost)
    }

    pub(super) fn bind(&mut self, now: Time, id: DeviceId, mut binding: Binding) {
        self.serials_above(id);
        if let Some((replica, home)) = self.replica.as_ref().zip(binding.home)
            && home.node != replica.node
        {
            (binding.flow, binding.via) = replica.reach(id, &home);
        }
        let (user, expires) = (binding.user.clone(), binding.expires);
        let flow = binding.flow.clone();
        let before = self.registry.bind(id, binding);
        if let Some(before) = &before {
            self.timers.remove(&(before.expires, Timer::Expiry(id)));
        }
        self.timers.insert((expires, Timer::Expiry(id)));
        if before.and_then(|before| before.flow) != flow {
            self.emit(match flow {
                Some(_) => Event::Reachable(id),
                None => Event::Unreachable(id),
            });
            let groups = self.registry.get(id).map(|device| device.groups.clone());
            self.tell_of_alerts(id, &groups.unwrap_or_default());
        }
        self.wake(now, &user);
    }

    pub(super) fn unbind(&mut self, now: Time, id: DeviceId) {
        self.set_affiliation(now, id, Vec::new());
        if let Some(device) = self.registry.take(id) {
            self.timers
                .remove(&(device.binding.expires, Timer::Expiry(id)));
            self.emit(Event::Unreachable(id));
            if self.registry.of_user(&device.binding.user).next().is_none() {
                self.published.remove(&device.binding.user);
            }
            self.emit(Event::Presence(device.binding.user));
        }
    }
}

pub(super) fn forget(id: DeviceId) -> [Change; 3] {
    [
        Record::Affiliation(id, Vec::new()),
        Record::Place(id, None),
        Record::Device(id, None),
    ]
    .map(Change::from)
}
