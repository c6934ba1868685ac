// What an operator can do to traffic and to nodes.

/** @import { Field } from "./dialog.js" */
/** @import { Communication } from "./types.js" */
import { change, may, Problem, route } from "./api.js";
import { ask } from "./dialog.js";
import { counted, size } from "./format.js";
import { button } from "./widgets.js";

/** The server's limit, checked here so that a larger file is not uploaded in vain. */
const MAX_FILE_BYTES = 64 << 20;

/**
 * @param {string} value
 * @returns {Field}
 */
const recipient = (value) => ({ name: "to", label: "To", kind: "text", value, required: true, hint: "A group or a user, such as sip:crew@example.org" });

/** @param {string} to */
function sendMessage(to) {
  ask({
    title: "Send a test message",
    intro: "It comes from the server, and asks each recipient to report delivery and reading.",
    fields: [recipient(to), { name: "text", label: "Text", kind: "prose", value: "This is a test.", required: true }],
    verb: "Send",
    submit: async (values) => `Sent to ${counted((await change("POST", "messages", values)).recipients, "recipient")}`,
  });
}

function sendFile() {
  ask({
    title: "Send a test file",
    intro: "Recipients download it without being asked. It is broadcast where enough of them listen.",
    fields: [recipient(""), { name: "body", label: "File", kind: "file", required: true }],
    verb: "Send",
    async submit({ to, body }) {
      if (body.size > MAX_FILE_BYTES) throw new Problem(`is larger than ${size(MAX_FILE_BYTES)}`, { field: "body" });
      const sent = await change("POST", "files", undefined, { query: { to, name: body.name }, body, type: "application/octet-stream" });
      return `Offered to ${counted(sent.recipients, "recipient")}`;
    },
  });
}

/**
 * @param {Communication} communication
 * @param {boolean} mayNotify
 */
function release({ id, initiator, target }, mayNotify) {
  ask({
    title: "Release this communication?",
    intro: `From ${initiator} to ${target}. It ends for all who take part.`,
    fields: mayNotify ? [{ name: "notice", label: "Tell the initiator first", kind: "flag", hint: "They get a short time to finish, and may ask for more." }] : [],
    verb: "Release",
    danger: true,
    async submit({ notice }) {
      await change("DELETE", route`sessions/${id}`, undefined, { query: { notice } });
      return notice ? "The initiator has been told" : "Released";
    },
  });
}

/** @param {string} group */
function endEmergency(group) {
  ask({
    title: "End the emergency?",
    intro: `This ends the state of ${group}, its alerts and its members' own emergencies, and tells the members.`,
    verb: "End emergency",
    danger: true,
    async submit() {
      await change("DELETE", route`groups/${group}/emergency`);
      return "The emergency has ended";
    },
  });
}

/** @param {string} node */
function drain(node) {
  ask({
    title: `Drain ${node}?`,
    intro: "It hands its work to the other nodes, and exits.",
    verb: "Drain",
    danger: true,
    async submit() {
      await change("POST", route`nodes/${node}/drain`);
      return `${node} is draining`;
    },
  });
}

/** @param {string} node */
export const drainButton = (node) => may("admin") && button("Drain", () => drain(node), "quiet danger");

export const sendMessageButton = () => may("operator") && button("Send test message", () => sendMessage(""), "primary");

/** @param {"" | "primary"} look */
export const sendFileButton = (look = "primary") => may("operator") && button("Send test file", sendFile, look);

/** @param {string} to */
export const messageButton = (to) => may("operator") && button("Message", () => sendMessage(to), "quiet");

/**
 * @param {Communication} communication
 * @param {boolean} mayNotify
 */
export const releaseButton = (communication, mayNotify) => may("operator") && button("Release", () => release(communication, mayNotify), "quiet danger");

/** @param {string} group */
export const endEmergencyButton = (group) => may("operator") && button("End emergency", () => endEmergency(group), "quiet danger");
