//! The File Delivery Table (RFC 3926 §3.4.2, TS 26.346 §7.2.10).

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use mbcast_fec::{Code, Oti};
use roxmltree::Node;

use crate::xml::{self, Writer};

const FDT_NS: &str = "urn:IETF:metadata:2005:FLUTE:FDT";
const MBMS_2012_NS: &str = "urn:3GPP:metadata:2012:MBMS:FLUTE:FDT";
/// Longest location, media type, tag or URL; the common limit of HTTP software for a URL.
pub(crate) const MAX_TEXT: usize = 2048;
/// Repair locations kept for a file, of each of the two priorities.
const MAX_REPAIR_URLS: usize = 4;

/// What an FDT Instance says about one file.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileEntry {
    /// Transport object identifier.
    pub toi: u128,
    /// `Content-Location`: the URI that names the file.
    pub location: String,
    /// `Content-Length`: the size before any content encoding.
    pub length: Option<u64>,
    /// `Content-Type`.
    pub content_type: Option<String>,
    /// `Content-Encoding`, which the receiver undoes.
    pub content_encoding: Option<String>,
    /// `Content-MD5`.
    pub md5: Option<[u8; 16]>,
    /// `File-ETag`: the version to ask for in byte-range repair.
    pub etag: Option<String>,
    /// Where byte ranges of the file are served, the preferred places first.
    pub repair_urls: Vec<String>,
    /// `Ok(None)` when the parameters are left to EXT_FTI; `Err` says why they cannot be used.
    pub(crate) oti: Result<Option<Oti>, String>,
}

impl FileEntry {
    /// Bytes that keeping this entry costs, roughly.
    pub(crate) fn weight(&self) -> usize {
        let optional = [&self.content_type, &self.content_encoding, &self.etag];
        let texts = optional.into_iter().flatten().chain(&self.repair_urls);
        512 + self.location.len() + texts.map(String::len).sum::<usize>()
    }

    /// Whether both can describe the same bytes: a later instance may add to an entry but not change it.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        fn agree<T: PartialEq>(a: Option<T>, b: Option<T>) -> bool {
            a.zip(b).is_none_or(|(a, b)| a == b)
        }
        self.location == other.location
            && agree(self.length, other.length)
            && agree(self.md5, other.md5)
            && agree(self.etag.as_ref(), other.etag.as_ref())
            && agree(self.known_oti(), other.known_oti())
    }

    /// Takes what a later, agreeing entry adds.
    pub(crate) fn complement(&mut self, later: Self) {
        if self.oti == Ok(None) {
            self.oti = Ok(later.known_oti());
        }
        self.length = self.length.or(later.length);
        self.md5 = self.md5.or(later.md5);
        self.etag = self.etag.take().or(later.etag);
        if !later.repair_urls.is_empty() {
            self.repair_urls = later.repair_urls;
        }
    }

    pub(crate) fn known_oti(&self) -> Option<Oti> {
        self.oti.as_ref().ok().copied().flatten()
    }

    /// An FDT Instance that describes this file alone. `expires` is in NTP seconds.
    ///
    /// TS 26.346 §L.4.2 to §L.4.4 rule out `Complete`, `FullFDT` and `FEC-OTI-FEC-Instance-ID`, and
    /// `Transfer-Length` too, which only the saved entry of a foreign, content-encoded file has.
    pub(crate) fn to_instance(&self, expires: u64) -> String {
        let mut xml = Writer::new("FDT-Instance", FDT_NS);
        let extended = self.etag.is_some() || !self.repair_urls.is_empty();
        xml.attribute("xmlns:sv", xml::SCHEMA_VERSION_NS)
            .optional("xmlns:mbms2012", extended.then_some(MBMS_2012_NS))
            .attribute("Expires", expires as u32)
            .start("File")
            .attribute("Content-Location", &self.location)
            .attribute("TOI", self.toi)
            .optional("Content-Length", self.length)
            .optional("Content-Type", self.content_type.as_ref())
            .optional("Content-Encoding", self.content_encoding.as_ref())
            .md5(self.md5);
        if let Some(oti) = self.known_oti() {
            let length = Some(oti.transfer_length());
            let specific = oti.scheme_specific().map(|s| BASE64_STANDARD.encode(s));
            xml.optional(
                "Transfer-Length",
                length.filter(|_| length != self.length || self.content_encoding.is_some()),
            )
            .attribute("FEC-OTI-FEC-Encoding-ID", oti.code().encoding_id())
            .attribute(
                "FEC-OTI-Maximum-Source-Block-Length",
                oti.max_block_symbols(),
            )
            .attribute("FEC-OTI-Encoding-Symbol-Length", oti.symbol_size())
            .optional("FEC-OTI-Scheme-Specific-Info", specific);
        }
        xml.optional("mbms2012:File-ETag", self.etag.as_ref())
            .delimiter();
        if !self.repair_urls.is_empty() {
            xml.start("mbms2012:Alternate-Content-Location-1");
            for url in &self.repair_urls {
                xml.leaf("mbms2012:Alternate-Content-Location", url);
            }
            xml.end();
        }
        xml.delimiter()
            .end()
            .leaf("sv:schemaVersion", 4)
            .delimiter();
        xml.finish()
    }
}

/// A parsed FDT Instance.
pub(crate) struct Instance {
    /// NTP seconds as written, possibly wrapped to 32 bits.
    pub(crate) expires: u64,
    /// One bad `File` element does not cost the others.
    pub(crate) files: Vec<Result<FileEntry, String>>,
}

impl Instance {
    /// Parses entries until they weigh `max_weight`; defaults of the instance multiply a document's size.
    pub(crate) fn parse(bytes: &[u8], max_weight: usize) -> Result<Self, String> {
        let text = xml::decode(bytes)?;
        let document = xml::parse(&text, "FDT-Instance")?;
        let root = document.root_element();
        // Each default is read again for every file.
        if let Some(long) = root.attributes().find(|a| a.value().len() > MAX_TEXT) {
            return Err(format!("{:.40} is over {MAX_TEXT} bytes long", long.name()));
        }
        let expires = xml::number("Expires", xml::required(root, "Expires")?)?;
        let bases = ["Base-URL-1", "Base-URL-2"].map(|name| xml::texts(root, name).next());
        let mut files = Vec::new();
        let mut weight = 0;
        for node in xml::children(root, "File") {
            let file = parse_file(node, root, bases);
            weight += file.as_ref().map_or(128, FileEntry::weight);
            if weight > max_weight {
                files.push(Err("more files than the receiver can track".into()));
                break;
            }
            files.push(file);
        }
        Ok(Self { expires, files })
    }
}

fn parse_file(
    file: Node<'_, '_>,
    root: Node<'_, '_>,
    bases: [Option<&str>; 2],
) -> Result<FileEntry, String> {
    let inherited = |name: &str| xml::attribute(file, name).or_else(|| xml::attribute(root, name));
    let bounded = |text: &str| match text.len() {
        0..=MAX_TEXT => Ok(text.to_owned()),
        _ => Err(format!("\"{text:.40}\" is over {MAX_TEXT} bytes long")),
    };
    let toi = xml::number("TOI", xml::required(file, "TOI")?)?;
    if toi == 0 {
        return Err("TOI 0 is the FDT's own".into());
    }
    let length = xml::optional_number(file, "Content-Length")?;
    let content_encoding = inherited("Content-Encoding").filter(|e| {
        !["", "null", "identity"]
            .iter()
            .any(|plain| e.eq_ignore_ascii_case(plain))
    });
    let transfer_length = xml::optional_number(file, "Transfer-Length")?
        .or(length.filter(|_| content_encoding.is_none()));
    let mut repair_urls = Vec::new();
    for (name, base) in [
        "Alternate-Content-Location-1",
        "Alternate-Content-Location-2",
    ]
    .into_iter()
    .zip(bases)
    {
        let urls =
            xml::children(file, name).flat_map(|n| xml::texts(n, "Alternate-Content-Location"));
        for url in urls.take(MAX_REPAIR_URLS) {
            let base = base.map(bounded).transpose()?;
            let resolved = base.and_then(|base| url::Url::parse(&base).ok()?.join(url).ok());
            repair_urls.push(bounded(resolved.as_ref().map_or(url, |u| u.as_str()))?);
        }
    }
    Ok(FileEntry {
        toi,
        location: bounded(xml::required(file, "Content-Location")?)?,
        length,
        content_type: inherited("Content-Type").map(bounded).transpose()?,
        content_encoding: content_encoding.map(bounded).transpose()?,
        md5: xml::md5(file)?,
        etag: xml::attribute(file, "File-ETag").map(bounded).transpose()?,
        repair_urls,
        oti: parse_oti(transfer_length, inherited),
    })
}

fn parse_oti<'a>(
    length: Option<u64>,
    attribute: impl Fn(&str) -> Option<&'a str>,
) -> Result<Option<Oti>, String> {
    if length == Some(0) {
        // Nothing is coded, so the parameters do not matter, and senders disagree on them.
        return Oti::from_fdt(Code::NoCode, 0, 1, Some(1), None)
            .map(Some)
            .map_err(|e| e.to_string());
    }
    let number = |name: &str| {
        attribute(name)
            .map(|value| xml::number::<u64>(name, value))
            .transpose()
    };
    let id = attribute("FEC-OTI-FEC-Encoding-ID")
        .map_or(Ok(0), |id| xml::number("FEC encoding id", id))?;
    let code = Code::from_encoding_id(id).map_err(|e| e.to_string())?;
    let block = number("FEC-OTI-Maximum-Source-Block-Length")?;
    let specific = attribute("FEC-OTI-Scheme-Specific-Info")
        .map(|text| {
            BASE64_STANDARD
                .decode(text)
                .map_err(|e| format!("FEC-OTI-Scheme-Specific-Info: {e}"))
        })
        .transpose()?;
    let sufficient = if code.repairs() {
        specific.is_some()
    } else {
        block.is_some()
    };
    match (length, number("FEC-OTI-Encoding-Symbol-Length")?) {
        (Some(length), Some(symbol)) if sufficient => {
            Oti::from_fdt(code, length, symbol, block, specific.as_deref())
                .map(Some)
                .map_err(|e| e.to_string())
        }
        _ => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn defaults_are_inherited_and_a_bad_entry_costs_only_itself() {
        let text = r#"<FDT-Instance xmlns="urn:3GPP:metadata:2022:FLUTE:FDT" xmlns:m="urn:m" Expires="7"
            Content-Type="text/plain" FEC-OTI-FEC-Encoding-ID="1" FEC-OTI-Encoding-Symbol-Length="16">
          <File TOI="x" Content-Location="a"/>
          <File TOI="2" Content-Location="b" Content-Length="100" FEC-OTI-Scheme-Specific-Info="AAEBBA==">
            <m:Alternate-Content-Location-2><m:Alternate-Content-Location>b</m:Alternate-Content-Location></m:Alternate-Content-Location-2>
            <m:Alternate-Content-Location-1><m:Alternate-Content-Location>http://one.example/b</m:Alternate-Content-Location></m:Alternate-Content-Location-1>
          </File>
          <File TOI="3" Content-Location="c" Content-Length="100" FEC-OTI-FEC-Encoding-ID="5"/>
          <m:Base-URL-2>http://two.example/files/</m:Base-URL-2>
        </FDT-Instance>"#;
        let files = Instance::parse(text.as_bytes(), 1 << 20).unwrap().files;
        assert_eq!(files[0], Err("TOI cannot be \"x\"".into()));
        let file = files[1].as_ref().unwrap();
        assert_eq!(file.content_type.as_deref(), Some("text/plain"));
        assert_eq!(
            file.repair_urls,
            ["http://one.example/b", "http://two.example/files/b"]
        );
        let oti = file.known_oti().unwrap();
        assert_eq!((oti.code(), oti.source_symbols()), (Code::Raptor, 7));
        assert!(files[2].as_ref().unwrap().oti.is_err());

        let again = Instance::parse(file.to_instance(7).as_bytes(), 1 << 20).unwrap();
        assert_eq!(again.files, [Ok(file.clone())]);
    }
}
