//! What to do about the errors that the system and the libraries word for themselves.

/// Words in an error, and the advice that follows it.
const REMEDIES: &[(&str, &str)] = &[
    (
        "invalid socket address",
        "give an address and a port, such as 127.0.0.1:4000 or [::1]:4000",
    ),
    (
        "relative URL without a base",
        "begin the URL with http:// or https://",
    ),
    (
        "Address already in use",
        "another program has this port, and `ss -tulpn` says which: stop it, or choose another \
         port; a server takes --free-ports",
    ),
    (
        "Cannot assign requested address",
        "this host has no such address: `ip address` lists those that it has",
    ),
    (
        "is in use by another process",
        "stop the server that uses it, or name another folder with --data",
    ),
    (
        "not a data folder that a server has used",
        "name the server's --config or --data",
    ),
    (
        "UnknownIssuer",
        "trust the server's authority with --ca; its own is tls/ca.pem in its data folder",
    ),
    (
        "certificate not valid for name",
        "use a name that the certificate has, or add this one to the server's `tls.names`",
    ),
    (
        "invalid HTTP version parsed",
        "the server may expect TLS: try https://",
    ),
    (
        "(198 no users",
        "another member must be affiliated first, as by `mbcast client listen --group`",
    ),
    (
        "Too many open files",
        "raise the hard limit with `ulimit -Hn`, or LimitNOFILE in a systemd unit",
    ),
];

/// The advice for an error's text, if there is any.
pub(crate) fn of(error: &str) -> Option<&'static str> {
    let known = REMEDIES.iter().find(|(words, _)| error.contains(words));
    known.map(|(_, remedy)| *remedy)
}
