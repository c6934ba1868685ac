use super::{find_outside_quotes, parameter};

/// A `From`, `To`, `Contact` or similar value: a URI and the header's parameters (RFC 3261 §20.10).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address<'a> {
    uri: &'a str,
    params: &'a str,
}

impl<'a> Address<'a> {
    /// Reads `"Name" <uri>;params` or `uri;params`.
    pub fn parse(value: &'a str) -> Option<Self> {
        let (uri, params) = match find_outside_quotes(value, b'<') {
            Some(open) => value[open + 1..].split_once('>')?,
            None => value.split_once(';').unwrap_or((value, "")),
        };
        let uri = uri.trim();
        (!uri.is_empty() && !uri.contains(' ')).then_some(Self { uri, params })
    }

    /// The URI, without angle brackets.
    pub fn uri(&self) -> &'a str {
        self.uri
    }

    /// A header parameter, without its quotes. A flag such as `isfocus` has the value `""`.
    pub fn param(&self, name: &str) -> Option<&'a str> {
        parameter(self.params, name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_display_name_cannot_pose_as_the_uri() {
        let address =
            Address::parse(r#""x \" <sip:boss@x>;tag=1" <sip:a@x;lr> ; TAG = 7"#).unwrap();
        assert_eq!(address.uri(), "sip:a@x;lr");
        assert_eq!(address.param("tag"), Some("7"));
        assert_eq!(address.param("lr"), None);
    }

    #[test]
    fn without_brackets_parameters_belong_to_the_header() {
        let address = Address::parse(r#"sip:a@x;isfocus;+sip.instance="<urn:a;b>""#).unwrap();
        assert_eq!(address.uri(), "sip:a@x");
        assert_eq!(address.param("isfocus"), Some(""));
        assert_eq!(address.param("+sip.instance"), Some("<urn:a;b>"));
    }

    #[test]
    fn an_unclosed_or_empty_address_is_refused() {
        for value in ["<sip:a@x", "<>", "", "Alice sip:a@x"] {
            assert_eq!(Address::parse(value), None, "{value}");
        }
    }
}
