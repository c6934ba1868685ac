//! A session's legs with partner systems.
//!
//! The initiator's server invites each partner once. The partner runs a session of its own for its
//! users, with its own bearer, and in that session the inviting server stands for the initiator.

use std::collections::HashMap;

use futures_util::future::join_all;
use mbcast_engine::{Chunk, Event, LegId};
use mbcast_signalling::{Body, Info, MsrpSdp, Part, ResourceList, Setup, Warning, mime, msrp};
use mbcast_sip::{Incoming, Method, Response};
use tokio::time::Instant;

use super::priority::indicate;
use super::run::{Input, Session};
use crate::id::Id;
use crate::partner::{self, Beginning, Consignment, Courier, News, Reached};
use crate::procedures::body_of;
use crate::refusal::{Refusal, require};
use crate::rules::{Audience, Carrier, DeviceId, Serial, Urgency};

/// What a partner's server has in place of a device.
pub(super) const NO_DEVICE: DeviceId = 0;

struct Trunk {
    partner: usize,
    courier: Courier,
    /// Whether the partner accepted although none of its users takes the data just now.
    defers: bool,
    /// The priority that this system was last said to give the session, and that the partner gives it.
    told: Urgency,
    heard: Urgency,
}

#[derive(Default)]
pub(super) struct Trunks {
    /// One stays here after its member has gone, for as long as its courier works.
    by_leg: HashMap<LegId, Trunk>,
    /// When each partner that may be invited again was lost.
    lost: HashMap<usize, Instant>,
    /// What the caller is told of a partner that failed.
    pub(super) shortfall: Option<String>,
}

impl Trunks {
    /// Returns whether the event is of concern only to a courier.
    pub(super) fn follow(&self, event: &Event) -> bool {
        (self.by_leg.get(&event.leg)).is_some_and(|trunk| trunk.courier.follow(&event.kind))
    }

    pub(super) fn defers(&self, leg: LegId) -> bool {
        self.by_leg.get(&leg).is_some_and(|trunk| trunk.defers)
    }

    /// The member has gone. The courier ends once the partner has all that it was to get.
    pub(super) fn dismiss(&mut self, leg: LegId, reason: &str) {
        if let Some(trunk) = self.by_leg.get_mut(&leg) {
            trunk.courier.finish(reason);
            trunk.heard = Urgency::Normal;
            self.lost.insert(trunk.partner, Instant::now());
        }
    }

    /// A partner that has released its side is not invited again.
    pub(super) fn note_bye(&mut self, leg: LegId) {
        (self.by_leg.get(&leg)).inspect(|trunk| _ = self.lost.remove(&trunk.partner));
    }

    pub(super) fn urgency(&self) -> Urgency {
        let heard = self.by_leg.values().map(|trunk| trunk.heard);
        heard.max().unwrap_or_default()
    }
}

impl Session {
    /// Who is owed a message from `sender` in partner systems.
    pub(super) fn add_foreign(&self, audience: &mut Audience, sender: &Id) {
        self.node.read(|state| match &self.group {
            Some(group) => {
                state.add_foreign_members(audience, sender, group, self.chosen.as_deref())
            }
            None => {
                let others = self.parties.iter().filter(|user| *user != sender);
                (audience.present).extend(others.filter(|user| state.is_foreign(user)).cloned());
            }
        });
    }

    pub(super) fn invite_partners(&mut self) {
        let mut abroad = Audience::default();
        self.add_foreign(&mut abroad, &self.initiator.user);
        for partner in self.node.read(|state| state.partners_of(&abroad.present)) {
            if let Err(refusal) = self.invite_partner(partner) {
                self.note_failure(partner, refusal);
            }
        }
    }

    /// TS 24.282 9.2.3.4.3, 9.2.4.4.3, 10.2.5.4.3, once for all of a partner's users.
    fn invite_partner(&mut self, partner: usize) -> Result<(), Refusal> {
        let node = self.node.clone();
        let allowed = self.spool.is_none() || partner::takes_files(&node, partner);
        require(allowed, Warning::W179)?;
        let chosen = self.chosen.clone().unwrap_or_default();
        let mut listed = node.read(|state| state.served_by(partner, &chosen));
        let user = match listed.first().filter(|_| self.group.is_none()) {
            Some(other) => other.clone(),
            None => Id::trusted(&node.config.partners[partner].identity),
        };
        let describe = self.describer(Setup::Active);
        let leg = (self.add_member(NO_DEVICE, user, None, !node.lab, describe))
            .map_err(|_| Warning::W179)?;

        let mut info = self.info.clone();
        let (told, alert) = (self.own_urgency(), info.alert.take());
        (info.emergency, info.imminent_peril) = (None, None);
        indicate(&mut info, Urgency::Normal, told);
        info.alert = alert.filter(|_| told == Urgency::Emergency);
        let info = node.read(|state| state.info_for_partner(info));
        let mut body = Body::new().with(&self.members[&leg].sdp).with(&info);
        if self.group.is_some() {
            // The partner's members answer to the same chosen members as the initiator speaks to.
            let own = |user: &&Id| node.read(|state| !state.is_foreign(user));
            listed.extend(chosen.iter().filter(own).cloned());
            body.parts.extend(self.reached());
        }
        if self.chosen.is_some() {
            body = body.with(&ResourceList::new(listed.iter().map(Id::to_string)));
        }
        body.parts.extend(match &self.spool {
            Some(spool) => spool.parts_for_partner(),
            None => self.parts.clone(),
        });
        let beginning = Beginning::Calling {
            service: self.carrier.kind().service(),
            body,
            offer: self.spool.as_ref().map(|spool| spool.offer.serial),
        };
        self.add_trunk(leg, partner, beginning, told);
        Ok(())
    }

    /// Adds the server of the partner whose user the initiator is.
    pub(super) fn add_calling_partner(
        &mut self,
        partner: usize,
        request: &Incoming,
        offer: &MsrpSdp,
    ) -> Result<LegId, Refusal> {
        let secure = msrp::Uri::parse(&offer.path).is_some_and(|uri| uri.secure);
        if offer.setup == Some(Setup::Passive) || !(secure || self.node.lab) {
            return Err(Refusal::new(488, "a partner must connect, and over TLS"));
        }
        let place = self.node.partners.place_for_session(partner)?;
        let beginning = Beginning::Called(body_of(request)?, place);
        let (user, answer) = (self.initiator.user.clone(), |path: &str| {
            offer.answer(path, Setup::Passive)
        });
        let leg = self.add_member(NO_DEVICE, user, None, secure, answer)?;
        let heard = std::mem::take(&mut self.marks.urgency);
        self.add_trunk(leg, partner, beginning, Urgency::Normal)
            .heard = heard;
        Ok(leg)
    }

    fn add_trunk(
        &mut self,
        leg: LegId,
        partner: usize,
        beginning: Beginning,
        told: Urgency,
    ) -> &mut Trunk {
        let inbox = self.inbox.clone();
        let tell = move |news| drop(inbox.send(Input::Trunk(leg, news)));
        let media = self.members[&leg].leg.clone();
        let trunk = Trunk {
            partner,
            courier: Courier::start(&self.node, partner, media, beginning, tell),
            defers: false,
            told,
            heard: Urgency::Normal,
        };
        let (by_leg, members) = (&mut self.trunks.by_leg, &self.members);
        by_leg.retain(|leg, trunk| members.contains_key(leg) || !trunk.courier.is_over());
        by_leg.entry(leg).or_insert(trunk)
    }

    /// This system's users whose reports a partner may wait for.
    fn reached(&self) -> Option<Part> {
        let mut users = self.audience(&self.initiator.user, &[]).present;
        users.extend((self.initiator.device != NO_DEVICE).then(|| self.initiator.user.clone()));
        Reached::among(&users).into_session_part()
    }

    /// Completes the 200 to a partner's INVITE.
    pub(super) fn answer_partner(&self, leg: LegId, response: Response) -> Response {
        let mut body = Body::new().with(&self.members[&leg].sdp);
        body.parts.extend(self.group.as_ref().and(self.reached()));
        let (content_type, body) = body.encode();
        response.with_body(&content_type, body)
    }

    pub(super) fn handle_news(&mut self, leg: LegId, news: News) {
        let Some(trunk) = self.trunks.by_leg.get_mut(&leg) else {
            return;
        };
        match news {
            News::Accepted(accepted) => {
                let (dialog, response) = *accepted;
                let mut codes = response.headers().all("Warning").map(Warning::code_in);
                trunk.defers = codes.any(|code| code == Some(Warning::W232.code()));
                self.take_dialog(leg, dialog, &response);
                self.await_request(leg);
                self.tell_partners();
            }
            News::Lost(refusal) => {
                let partner = trunk.partner;
                self.note_failure(partner, refusal);
                self.leave(leg, None);
            }
        }
    }

    fn note_failure(&mut self, partner: usize, refusal: Refusal) {
        if let Some(opening) = &mut self.opening {
            let shortfall = partner::shortfall(&self.node, partner, &refusal);
            self.trunks.shortfall = self.trunks.shortfall.take().or(shortfall);
            opening.refusal = Some(refusal);
        }
    }

    fn trunk_to(&self, partner: usize) -> Option<(LegId, &Trunk)> {
        let mut trunks = self.trunks.by_leg.iter().map(|(leg, trunk)| (*leg, trunk));
        trunks.find(|(leg, trunk)| trunk.partner == partner && self.members.contains_key(leg))
    }

    /// Whether all that comes over a trunk is from one user, who need not be named.
    pub(super) fn has_one_sender(&self) -> bool {
        self.group.is_none() || self.carrier == Carrier::Standalone
    }

    /// The sender of a message that names `named` and comes from a partner, if that is believed.
    pub(super) fn vouched_sender(&self, leg: LegId, named: Option<&str>) -> Result<Id, Refusal> {
        let (trunk, member) = (self.trunks.by_leg.get(&leg))
            .zip(self.members.get(&leg))
            .ok_or(Warning::W180)?;
        let user = named.map_or(Some(member.user.clone()), Id::parse);
        let user = user.ok_or(Warning::W180)?;
        self.node.read(|state| {
            let own = state.directory.partner_of(&user) == Some(trunk.partner);
            let possible = user == member.user || !self.has_one_sender();
            require(own && possible, Warning::W180)?;
            let in_group = |group: &Id| state.directory.is_member(&user, group);
            require(self.group.as_ref().is_none_or(in_group), Warning::W116)?;
            let among = |chosen: &Vec<Id>| chosen.binary_search(&user).is_ok();
            require(self.chosen.as_ref().is_none_or(among), Warning::W116)
        })?;
        Ok(user)
    }

    /// Sends a stored message once to each partner that serves some of its recipients.
    pub(super) fn send_abroad(&mut self, serial: Serial, chunk: &Chunk) {
        if self.node.config.partners.is_empty() {
            return;
        }
        // Protected signalling hides its sender, whom only a SIP MESSAGE can then name.
        let (partners, names_sender) = self.node.read(|state| {
            let ids = (state.ledger.get(serial)).and_then(|entry| entry.communication.ids);
            (state.awaited_partners(serial), ids.is_some())
        });
        for partner in partners {
            let consignment = Consignment::message(&self.node, serial, partner, chunk);
            match self.trunk_to(partner) {
                Some((_, trunk)) if names_sender || self.has_one_sender() => {
                    trunk.courier.carry(consignment)
                }
                Some(_) => {}
                None => self.invite_again(partner),
            }
        }
    }

    /// A lost partner rejoins a group's session, for the messages after this one.
    fn invite_again(&mut self, partner: usize) {
        let pause = self.node.config.timers.resend;
        let rested = (self.trunks.lost.get(&partner)).is_some_and(|lost| lost.elapsed() >= pause);
        if rested
            && self.carrier == Carrier::Session
            && self.initiator.device != NO_DEVICE
            && self.ending.is_none()
            && let Err(refusal) = self.invite_partner(partner)
        {
            self.node.metrics.refused(&refusal);
        }
    }

    /// The file is whole. A partner that is not taking it over MSRP is offered it over HTTP.
    pub(super) fn consign_file(&mut self, serial: Serial, name: &str) {
        let awaited = self.node.read(|state| state.awaited_partners(serial));
        for partner in 0..self.node.config.partners.len() {
            let consignment = || Consignment::file(&self.node, serial, partner, name);
            match self.trunk_to(partner) {
                Some((leg, trunk)) if self.initiator.device != NO_DEVICE => {
                    trunk.courier.carry(consignment());
                    self.remove_member(leg, Some("SIP;cause=200;text=\"transmission succeeded\""));
                }
                _ => drop(awaited.contains(&partner).then(consignment)),
            }
        }
    }

    /// Tells partners if the priority that this system gives the session has changed.
    pub(super) fn tell_partners(&mut self) {
        let own = self.own_urgency();
        for (leg, trunk) in &mut self.trunks.by_leg {
            let member = self.members.get(leg);
            if let Some(member) = member.filter(|member| member.dialog.is_some())
                && trunk.told != own
            {
                let mut info = Info::default();
                indicate(&mut info, std::mem::replace(&mut trunk.told, own), own);
                member.send(Method::Update, |request| {
                    request.with_body(mime::INFO, Part::of(&info).data)
                });
            }
        }
    }

    /// Takes such word from a partner. It sets no state of the group or of a user here.
    pub(super) fn follow_partner(&mut self, leg: LegId, said: &Info) {
        let Some((trunk, member)) = self.trunks.by_leg.get_mut(&leg).zip(self.members.get(&leg))
        else {
            return;
        };
        let heard = match (said.emergency, said.imminent_peril) {
            (Some(true), _) => Urgency::Emergency,
            (_, Some(true)) => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        };
        trunk.heard = heard;
        let (before, mut told) = (self.urgency, self.info_from(&member.user));
        indicate(&mut self.info, Urgency::Normal, heard);
        self.follow_urgency();
        if self.urgency != before {
            indicate(&mut told, before, self.urgency);
            self.tell_members(leg, &told, None);
        }
    }

    /// After the session's end, keeps its relay for the couriers that still have work.
    pub(super) async fn see_off(&mut self) {
        self.steps.clear();
        let mut over = join_all(
            self.trunks
                .by_leg
                .values()
                .map(|trunk| trunk.courier.over()),
        );
        loop {
            tokio::select! {
                biased;
                _ = &mut over => return,
                Some(input) = self.inputs.recv() => if let Input::Media(event) = input {
                    self.trunks.follow(&event);
                },
            }
        }
    }
}
