"""Has tshark, with the arguments given, dissect vectors.txt and every truncation of each vector."""

import pathlib
import re
import subprocess
import sys

MACROS = {"TIME": "006553f100", "IDS": "11" * 16 + "22" * 16}
FAULTS = ("malformed", "reserved", "unknown")


def octets(words: list[str]) -> bytes:
    return b"".join(
        word.strip('"').encode() if word.startswith('"') else bytes.fromhex(MACROS.get(word, word)) for word in words
    )


def carried(carrier: str, message: bytes) -> bytes:
    if carrier == "udp":
        return message
    head = (
        "MESSAGE sip:b@x SIP/2.0\r\nVia: SIP/2.0/UDP x;branch=z9hG4bK1\r\nFrom: <sip:a@x>;tag=1\r\nTo: <sip:b@x>\r\n"
        "Call-ID: 1\r\nCSeq: 1 MESSAGE\r\nContent-Type: application/vnd.3gpp.mcdata-signalling\r\n"
        f"Content-Length: {len(message)}\r\n\r\n"
    )
    return head.encode() + message


def matching(datagrams: list[bytes], display_filter: str) -> set[int]:
    """The indexes of the datagrams that the filter matches. Their ports say nothing of the protocol."""
    dump = "".join(f"000000 {datagram.hex(' ')}\n" for datagram in datagrams)
    subprocess.run(["text2pcap", "-q", "-u", "61000,61002", "-", "vectors.pcap"], input=dump.encode(), check=True)
    command = ["tshark", *sys.argv[1:], "-r", "vectors.pcap", "-Y", display_filter, "-T", "fields", "-e", "frame.number"]
    return {int(number) - 1 for number in subprocess.check_output(command).split()}


def main() -> None:
    text = pathlib.Path(__file__).with_suffix(".txt").read_text(encoding="utf-8")
    vectors = re.findall(r"^(sip|udp) (.*)\n +(.*)", text, re.MULTILINE)
    messages = [(carrier, octets(words.split())) for carrier, words, _ in vectors]
    sound = " && !mcdata.malformed && !mcdata.reserved && !mcdata.unknown && !mcdm.malformed && !_ws.malformed.expert"
    tests = [
        f"(frame.number == {number} && {test}{'' if any(fault in test for fault in FAULTS) else sound})"
        for number, (_, _, test) in enumerate(vectors, 1)
    ]
    passed = matching([carried(*message) for message in messages], " || ".join(tests))
    failed = [words for index, (_, words, _) in enumerate(vectors) if index not in passed]
    if failed or not vectors:
        sys.exit("wrongly dissected:\n" + "\n".join(failed))

    cut = [carried(carrier, message[:end]) for carrier, message in messages for end in range(1, len(message) + 1)]
    if crashed := matching(cut, "_ws.lua.error"):
        sys.exit(f"a Lua error on {cut[min(crashed)].hex()}")
    print(f"{len(vectors)} vectors, and {len(cut)} truncations of them")


main()
