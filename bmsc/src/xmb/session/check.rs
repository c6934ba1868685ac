//! What a content provider may set in a session (TS 29.116 5.2.2.1, 9.1).

use std::collections::HashSet;

use mbcast_fec::Code;
use mbcast_xmb::{
    AnnouncementMode, Feature, FileEntry, FilesSession, IngestMode, Session, SessionType,
    TransportSession,
};
use serde_json::Value;

use super::pull::location_of;
use crate::xmb::Shared;
use crate::xmb::config::{MAX_BITRATE, MAX_REPAIR_PERCENT};
use crate::xmb::edit::{blank_is_absent, reachable, read_only};
use crate::xmb::refusal::Refusal;
use crate::xmb::service::ServiceEntry;

/// Checks for a session of `service`.
pub(super) struct Checker<'a> {
    pub(super) shared: &'a Shared,
    pub(super) service: &'a ServiceEntry,
}

impl Checker<'_> {
    /// Checks `wanted`, and takes out of it what the BM-SC sets. `shown` is the resource as it is.
    pub(super) fn session(
        &self,
        wanted: &mut Session,
        shown: Session,
        replaces: bool,
    ) -> Result<(), Refusal> {
        read_only("id", &mut wanted.id, shown.id)?;
        // A PUT of what a GET returned must not fail because the state has moved on in between.
        wanted.session_state.take_if(|_| replaces);
        read_only(
            "session-state",
            &mut wanted.session_state,
            shown.session_state,
        )?;
        self.unbuilt(wanted)?;

        let payload = rate("max-ingest-bitrate", wanted.max_ingest_bitrate)?;
        if wanted
            .max_delay
            .is_some_and(|delay| delay < 0.0 && delay != -1.0)
        {
            return Err(Refusal::invalid("max-delay", "must be -1 or not negative"));
        }
        if let Some(mc) = &mut wanted.mc_extension {
            self.needs(Feature::McExtension, "mc-extension")?;
            read_only(
                "tmgi",
                blank_is_absent(&mut mc.tmgi),
                shown.mc_extension.and_then(|mc| mc.tmgi),
            )?;
            let gbr = rate("gbr", mc.gbr)?;
            if gbr > 0.0 && gbr < payload {
                return Err(Refusal::invalid("gbr", "is below max-ingest-bitrate"));
            }
            if mc
                .arp_priority_level
                .is_some_and(|level| !(1..=15).contains(&level))
            {
                return Err(Refusal::invalid(
                    "arp-priority-level",
                    "must be from 1 to 15",
                ));
            }
        }
        if let Some(fec) = &wanted.file_fec {
            fec.code
                .as_deref()
                .map(str::parse::<Code>)
                .transpose()
                .map_err(|error| Refusal::invalid("mbcast-file-fec.code", error))?;
            if fec
                .repair_percent
                .is_some_and(|percent| percent > MAX_REPAIR_PERCENT)
            {
                return Err(Refusal::invalid(
                    "repair-percent",
                    format_args!("must be at most {MAX_REPAIR_PERCENT}"),
                ));
            }
        }
        if let Some(files) = &mut wanted.files_session {
            self.files(files, shown.files_session.unwrap_or_default())?;
        }
        if let Some(transport) = &mut wanted.transport_mode_session {
            transport_mode(transport, shown.transport_mode_session.unwrap_or_default())?;
        }
        Ok(())
    }

    /// Refuses by name what is not built. A property at its default asks for nothing.
    fn unbuilt(&self, wanted: &mut Session) -> Result<(), Refusal> {
        let has = |object: &Option<Value>, key| {
            object
                .as_ref()
                .and_then(|object| object[key].as_str())
                .is_some_and(|text| !text.is_empty())
        };
        let (streaming, application) = (
            wanted.streaming_session.take(),
            wanted.application_session.take(),
        );
        let pulls = application
            .as_ref()
            .is_some_and(|application| application["ingest-mode"] == "Pull");
        let dash = if pulls {
            Feature::ApplicationPull
        } else {
            Feature::ApplicationPush
        };
        let local = wanted.local_mbms_delivery_information.take();
        let asked = [
            (
                wanted.session_type == Some(SessionType::Transport),
                Feature::Transport,
                "session-type Transport-Mode",
            ),
            (
                wanted.session_type == Some(SessionType::Streaming),
                Feature::RtpStreaming,
                "session-type Streaming",
            ),
            (
                wanted.session_type == Some(SessionType::Application),
                dash,
                "session-type Application",
            ),
            (has(&streaming, "sdp-url"), Feature::RtpStreaming, "sdp-url"),
            (
                has(&application, "application-entry-point-url"),
                dash,
                "application-entry-point-url",
            ),
            (
                local.is_some_and(|local| local != serde_json::json!({})),
                Feature::LocalMbms,
                "local-mbms-delivery-information",
            ),
            (
                wanted
                    .header_compression
                    .take()
                    .is_some_and(|flows| !flows.is_empty()),
                Feature::Rohc,
                "header-compression",
            ),
            (
                wanted.max_cid.take().is_some_and(|cid| cid > 0),
                Feature::Rohc,
                "max-cid",
            ),
            (
                blank_is_absent(&mut wanted.fec).is_some(),
                Feature::Fec,
                "fec",
            ),
            (
                wanted.resource_sharing_ind == Some(true),
                Feature::ResourceSharing,
                "resource-sharing-ind",
            ),
            (
                blank_is_absent(&mut wanted.resource_sharing_id).is_some(),
                Feature::ResourceSharing,
                "resource-sharing-id",
            ),
            (
                wanted.group_ids.take().is_some_and(|ids| !ids.is_empty()),
                Feature::GroupContentDelivery,
                "group-ids",
            ),
        ];
        asked
            .into_iter()
            .filter(|(asked, ..)| *asked)
            .try_for_each(|(_, feature, property)| self.needs(feature, property))
    }

    fn files(&self, files: &mut FilesSession, shown: FilesSession) -> Result<(), Refusal> {
        read_only(
            "push-url",
            blank_is_absent(&mut files.push_url),
            shown.push_url,
        )?;
        read_only(
            "sa-file-url",
            blank_is_absent(&mut files.sa_file_url),
            shown.sa_file_url,
        )?;
        if let Some(url) = blank_is_absent(&mut files.display_base_url) {
            display_url("display-base-url", url)?;
        }
        files.file_list.take_if(|list| list.is_empty());
        if let Some(url) = blank_is_absent(&mut files.file_delivery_manifest_url).clone() {
            self.needs(Feature::FilePull, "file-delivery-manifest-url")?;
            reachable(self.shared, "file-delivery-manifest-url", &url)?;
            // A GET lists the manifest's files, and a PUT may bring that list back.
            let urls = |list: Vec<FileEntry>| {
                list.into_iter()
                    .map(|entry| entry.file_url)
                    .collect::<Vec<_>>()
            };
            let echoed = shown
                .file_list
                .filter(|_| shown.file_delivery_manifest_url.is_some())
                .map(urls);
            if files
                .file_list
                .take()
                .is_some_and(|list| Some(urls(list)) != echoed)
            {
                return Err(Refusal::invalid(
                    "file-list",
                    "cannot be used with file-delivery-manifest-url",
                ));
            }
        }
        if files.ingest_mode == Some(IngestMode::Push) {
            self.needs(Feature::FilePush, "ingest-mode Push")?;
            if files.file_list.is_some() || files.file_delivery_manifest_url.is_some() {
                return Err(Refusal::invalid(
                    "ingest-mode",
                    "Push takes neither a file-list nor a manifest",
                ));
            }
        }
        if let Some(list) = &mut files.file_list {
            self.needs(Feature::FilePull, "file-list")?;
            self.entries(list)?;
            list.iter()
                .filter_map(|entry| entry.file_url.as_ref())
                .try_for_each(|url| reachable(self.shared, "file-url", url))?;
        }
        Ok(())
    }

    /// Checks the entries of a file list or a manifest.
    pub(super) fn entries(&self, list: &mut [FileEntry]) -> Result<(), Refusal> {
        if list.len() > self.shared.config.max_files {
            return Err(Refusal::limit(
                "files in a session",
                self.shared.config.max_files,
            ));
        }
        let mut locations = HashSet::new();
        for (index, entry) in list.iter_mut().enumerate() {
            let name = |property| format!("file-list[{index}].{property}");
            entry.file_status = None;
            blank_is_absent(&mut entry.file_display_url);
            if blank_is_absent(&mut entry.file_url).is_none() {
                return Err(Refusal::invalid(&name("file-url"), "is missing"));
            }
            let shown_as = name(if entry.file_display_url.is_some() {
                "file-display-url"
            } else {
                "file-url"
            });
            display_url(&shown_as, location_of(entry))?;
            if !locations.insert(location_of(entry).to_owned()) {
                return Err(Refusal::invalid(&shown_as, "is listed twice"));
            }
            if entry
                .file_earliest_fetch_time
                .zip(entry.file_latest_fetch_time)
                .is_some_and(|(earliest, latest)| earliest > latest)
            {
                return Err(Refusal::invalid(
                    &name("file-latest-fetch-time"),
                    "is before file-earliest-fetch-time",
                ));
            }
            if let Some(tag) = blank_is_absent(&mut entry.e_tag) {
                self.needs(Feature::FileRepair, "e-tag")?;
                if tag.len() > 256 || !tag.bytes().all(|byte| byte.is_ascii_graphic()) {
                    return Err(Refusal::invalid(&name("e-tag"), "is not an entity tag"));
                }
            }
            if entry.byte_range == Some(true) {
                self.needs(Feature::FileRepair, "byte-range")?;
            }
        }
        Ok(())
    }

    /// Refuses a property whose feature the service lacks, naming both.
    fn needs(&self, feature: Feature, property: &str) -> Result<(), Refusal> {
        let why = if self.service.features.contains(feature) {
            return Ok(());
        } else if self
            .shared
            .offered_to(&self.service.provider)
            .contains(feature)
        {
            "was not negotiated for this service"
        } else if self.shared.offered.contains(feature) {
            "the operator offers only to its mc-providers"
        } else {
            "this BM-SC does not offer"
        };
        Err(Refusal::forbidden(
            "feature",
            format_args!("{property} needs the feature {feature}, which {why}"),
        ))
    }
}

fn transport_mode(
    transport: &mut TransportSession,
    shown: TransportSession,
) -> Result<(), Refusal> {
    let description = blank_is_absent(&mut transport.delivery_session_description_parameters);
    read_only(
        "delivery-session-description-parameters",
        description,
        shown.delivery_session_description_parameters,
    )?;
    read_only(
        "mbcast-ingest-address",
        &mut transport.ingest_address,
        shown.ingest_address,
    )?;
    let unsupported = |message| Err(Refusal::forbidden("feature", message));
    if transport.session_announcement_mode == Some(AnnouncementMode::Sach) {
        return unsupported(
            "session-announcement-mode SACH is not supported: use Content Provider",
        );
    }
    let Some(plane) = &mut transport.userplane_session_description_parameters else {
        return Ok(());
    };
    if blank_is_absent(&mut plane.session_description_access_url).is_some() {
        return unsupported(
            "session-description-access-url is not supported: embed the SDP in user-plane-parameters",
        );
    }
    let proxies =
        transport.userplane_delivery_mode_configuration == Some(mbcast_xmb::DeliveryMode::Proxy);
    match blank_is_absent(&mut plane.user_plane_parameters) {
        Some(sdp) if !sdp.starts_with("v=0") => {
            Err(Refusal::invalid("user-plane-parameters", "must be an SDP"))
        }
        Some(sdp) if proxies && sdp.lines().filter(|line| line.starts_with("m=")).count() > 1 => {
            unsupported("user-plane-parameters: Proxy mode carries one flow, so one m= line")
        }
        _ => Ok(()),
    }
}

/// A rate in kbit/s, where 0 stands for none.
fn rate(property: &str, kbps: Option<f64>) -> Result<f64, Refusal> {
    match kbps.unwrap_or(0.0) {
        kbps if kbps == 0.0 || (1.0..=MAX_BITRATE.into()).contains(&kbps) => Ok(kbps),
        _ => Err(Refusal::invalid(
            property,
            format_args!("must be 0, or from 1 to {MAX_BITRATE} kbit/s"),
        )),
    }
}

/// A URL that goes into the FDT as it is.
pub(super) fn display_url(property: &str, url: &str) -> Result<(), Refusal> {
    const MAX_BYTES: usize = 2048;
    if url.len() > MAX_BYTES || url.contains(char::is_control) {
        return Err(Refusal::invalid(
            property,
            format_args!("is not a URL of at most {MAX_BYTES} bytes"),
        ));
    }
    Ok(())
}
