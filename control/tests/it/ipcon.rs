//! The SIP of IP connectivity, as a handset sees it.

use mbcast_signalling::{Body, Format, Info, IpSdp, RequestType, ResourceList, Service};
use mbcast_sip::{Method, Response};

use crate::fixture::Site;

/// TS 24.282 20.4.1 steps 3 and 6; RFC 4028 9.
#[tokio::test]
async fn an_invitation_names_its_caller_and_priority_and_leaves_the_refresher_open() {
    let site = Site::start(|config| config.users[0].rights = mbcast_control::Rights::all()).await;
    let [a, mut b] = site.crew(["a", "b"]).await;
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let sdp = IpSdp::new(socket.local_addr().unwrap());
    let listed = ResourceList::new([&b.id]);
    let call = |emergency, (name, value): (&str, &str)| {
        let mut info = Info::new(RequestType::OneToOneIp);
        info.emergency = emergency;
        let body = Body::new().with(&sdp).with(&info).with(&listed);
        let request = a.request(Method::Invite, Service::Ip, &body);
        a.endpoint.invite(request.with_header(name, value), &a.flow)
    };
    let raised = mbcast_control::Config::default()
        .resource_priority
        .emergency;
    let priority = ("Resource-Priority", raised.as_str());
    for (header, status) in [(("Session-Expires", "89"), 422), (priority, 403)] {
        assert_eq!(call(None, header).await.unwrap_err().status(), status);
    }

    let calling = call(Some(true), priority);
    let invite = b.next().await;
    let headers = invite.headers();
    assert_eq!(headers.address("Referred-By").unwrap().uri(), a.id);
    assert_eq!(headers.get("Session-Expires"), Some("1800"));
    assert_eq!(headers.get("Resource-Priority"), Some(&*raised));
    let _dialog = invite.accept(Response::new(200).with_body(IpSdp::MIME, sdp.encode()));
    calling.await.unwrap();
}
