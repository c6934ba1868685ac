//! Which tokens are accepted, and why the others are not.
#![allow(clippy::unwrap_used)]

use std::os::unix::fs::MetadataExt;
use std::sync::Barrier;
use std::time::Duration;

use base64::prelude::*;
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp};
use mbcast_access::*;
use serde_json::{Value, json};

const HOUR: Duration = Duration::from_secs(3600);

fn key_from(hex: &str) -> std::io::Result<SigningKey> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, hex).unwrap();
    SigningKey::load(file.path())
}

#[test]
fn a_token_signed_by_python_hmac_is_accepted() {
    let verifier = Verifier::new(&key_from(&"07".repeat(32)).unwrap());
    let token = "eyJhbGciOiJIUzI1NiJ9.eyJpc3MiOiJtYmNhc3QiLCJhdWQiOiJtYmNhc3QiLCJtY2Rhd\
                 GFfaWQiOiJzaXA6YUB4Iiwic2NvcGUiOiIzZ3BwOm1jOmRhdGFfc2VydmljZSIsImV4cCI\
                 6OTk5OTk5OTk5OX0.7OqZNcA7RrKUCXM3uxn5ZjLzsO1qgv67zXqzm_WPsfY";
    assert_eq!(
        verifier.verify(token, Scope::User).unwrap().subject,
        "sip:a@x"
    );
}

#[test]
fn only_our_key_and_the_right_scope_pass() {
    let key = SigningKey::generate();
    let verifier = Verifier::new(&key);
    let operator = key.issue("desk", Scope::Operator, HOUR);
    assert_eq!(
        verifier.verify(&operator, Scope::Viewer).unwrap().subject,
        "desk"
    );
    for scope in [Scope::Admin, Scope::User, Scope::Xmb] {
        assert_eq!(
            verifier.verify(&operator, scope),
            Err(TokenError::LacksScope(scope))
        );
    }
    let foreign = SigningKey::generate().issue("desk", Scope::Admin, HOUR);
    assert_eq!(
        verifier.verify(&foreign, Scope::Admin),
        Err(TokenError::Untrusted)
    );
    let claims = operator.split('.').nth(1).unwrap();
    let unsigned = format!(
        "{}.{claims}.",
        BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#)
    );
    assert_eq!(
        verifier.verify(&unsigned, Scope::Viewer),
        Err(TokenError::Malformed)
    );
    assert_eq!(verifier.verify(" ", Scope::User), Err(TokenError::Missing));
}

#[test]
fn a_key_file_is_made_once_and_a_damaged_one_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let open = || SigningKey::load_or_create(&dir.path().join("token.key")).unwrap();
    let token = open().issue("cp", Scope::Xmb, HOUR);
    assert!(Verifier::new(&open()).verify(&token, Scope::Xmb).is_ok());
    assert!(
        key_from("abcd")
            .unwrap_err()
            .to_string()
            .contains("64 hexadecimal digits")
    );
}

#[test]
fn those_who_make_a_key_file_at_once_get_one_key_that_only_its_owner_can_read() {
    let dir = tempfile::tempdir().unwrap();
    let (path, start) = (dir.path().join("token.key"), Barrier::new(8));
    let make = || {
        start.wait();
        SigningKey::load_or_create(&path).unwrap()
    };
    let keys = std::thread::scope(|scope| {
        [(); 8]
            .map(|()| scope.spawn(make))
            .map(|maker| maker.join().unwrap())
    });
    let verifier = Verifier::new(&SigningKey::load(&path).unwrap());
    for key in keys {
        assert!(
            verifier
                .verify(&key.issue("cp", Scope::Xmb, HOUR), Scope::Xmb)
                .is_ok()
        );
    }
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
    assert_eq!(dir.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_providers_token_needs_its_key_issuer_audience_and_time() {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let (x, y) = pair.public_key_raw()[1..].split_at(32);
    let [x, y] = [x, y].map(|half| BASE64_URL_SAFE_NO_PAD.encode(half));
    let set = json!({"keys": [{"kty": "EC", "crv": "P-256", "kid": "k1", "x": x, "y": y}]});
    let provider = Provider::new("https://idms.example", "mcdata");
    let verifier = Verifier::new(&SigningKey::generate()).with_provider(provider.clone());
    let verify = |change: Value| {
        let mut claims = json!({
            "iss": "https://idms.example", "aud": ["other", "mcdata"], "mcdata_id": "sip:a@x",
            "scope": "openid 3gpp:mc:data_service", "exp": get_current_timestamp() + 600,
        });
        claims
            .as_object_mut()
            .unwrap()
            .extend(change.as_object().unwrap().clone());
        let mut header = Header::new(Algorithm::ES256);
        header.kid = Some("k1".into());
        let key = EncodingKey::from_ec_der(&pair.serialize_der());
        let token = jsonwebtoken::encode(&header, &claims, &key).unwrap();
        verifier
            .verify(&token, Scope::User)
            .map(|holder| holder.subject)
    };
    assert_eq!(verify(json!({})), Err(TokenError::Untrusted));
    provider.set_keys(set.to_string().as_bytes()).unwrap();
    assert_eq!(verify(json!({})).unwrap(), "sip:a@x");
    assert_eq!(verify(json!({"exp": 1_000_000})), Err(TokenError::Expired));
    assert_eq!(
        verify(json!({"aud": "other"})),
        Err(TokenError::WrongAudience)
    );
    assert_eq!(
        verify(json!({"iss": "https://else.example"})),
        Err(TokenError::Untrusted)
    );
    assert_eq!(
        verify(json!({"mcdata_id": null})),
        Err(TokenError::Malformed)
    );

    let secret =
        br#"{"keys": [{"kty": "oct", "k": "c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0c2U"}]}"#;
    assert!(matches!(provider.set_keys(secret), Err(KeySetError::Empty)));
    assert!(verify(json!({})).is_ok());
}

#[test]
fn a_token_is_read_up_to_its_size_limit() {
    let key = SigningKey::generate();
    let verify = |bytes| {
        let token = key.issue(&"x".repeat(bytes), Scope::Xmb, HOUR);
        Verifier::new(&key).verify(&token, Scope::Xmb).map(drop)
    };
    assert_eq!(verify(12_000), Ok(()));
    assert_eq!(verify(12_300), Err(TokenError::Malformed));
}
