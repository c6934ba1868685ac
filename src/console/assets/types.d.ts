// The parts of the admin API's answers that the console reads. Its OpenAPI description has them all.

export type Role = "viewer" | "operator" | "admin";
export type Urgency = "normal" | "imminent-peril" | "emergency";

export interface Me { name: string; role: Role; lab: boolean }
export interface Bucket { "up-to-micros": number; count: number }
export interface Peer { kind: string; name: string; up: boolean | null; problem: string | null }
export interface ClusterNode { name: string; this: boolean; draining: boolean; leases: number | null; console: string | null }

export interface Summary {
  version: string;
  time: number;
  started: number;
  problem: string | null;
  engine: {
    backend: { kind: string; reason: string };
    "shard-packets": number[];
    "packets-sent": number;
    "bytes-sent": number;
    dropped: Record<string, number>;
    latency: Bucket[];
  };
  mcdata: null | {
    clients: number;
    users: number;
    groups: number;
    "urgent-groups": number;
    urgent: { id: string; name: string | null; urgency: Urgency; alerts: number }[];
    sessions: number;
    ip: number;
    bearers: number;
    "bearers-up": number;
    "pending-deliveries": number;
    queued: number;
    sds: { accepted: number; "unicast-deliveries": number; "broadcast-deliveries": number; reports: number };
  };
  bmsc: null | { downlinks: string[]; "xmb-services": number; "xmb-sessions": number; "stored-bytes": number; tmgis: number; "mb2-bearers": number };
  peers: Peer[];
  nodes: ClusterNode[];
}

export interface Bearer {
  tmgi: string | null;
  active: boolean;
  problem: string | null;
  dynamic: boolean;
  data: boolean;
  urgent: boolean;
  "service-areas": number[];
  rate: number;
  listeners: number;
  groups: string[];
  bytes: number;
}

export interface Mb2Bearer {
  tmgi: string;
  flow: number;
  holder: string;
  area: { "service-area"?: number[]; cells?: string[] };
  qos: { qci: number; "guaranteed-bitrate": number };
  active: boolean;
  bytes: number;
  "wrong-source": number;
  "over-rate": number;
  malformed: number;
}

export interface XmbSession {
  service: number;
  session: number;
  provider: string;
  state: string;
  tmgi: string;
  areas: number[];
  bitrate: number;
  "files-waiting": number;
  "files-sent": number;
}

export interface GroupState { id: string; name: string | null; members: number; affiliated: number; urgency: Urgency; alerts: string[] }
export interface User { id: string; name: string | null; organisation: string | null; disabled: boolean; rights: string[]; privilege: number }
export interface Alias { id: string; users: string[]; "max-holders": number }

export interface Device {
  client: string;
  address: string | null;
  affiliations: string[];
  location: null | { cell: string | null; "service-area": number | null; coordinate: [number, number] | null };
}

export interface Communication { id: string; initiator: string; target: string; started: number }
export interface Session extends Communication { kind: string; connected: number; listening: number }
export interface IpSession extends Communication { subnet: string; tunnels: { traffic: { "uplink-bytes": number } }[] }

export interface FileDelivery {
  serial: number;
  message: string | null;
  sender: string;
  target: string;
  started: number;
  name: string | null;
  size: number;
  recipients: number;
  completed: number;
  stage: null | "announced" | "on-air" | "sent" | "failed";
  "sent-percent": number;
  "broadcast-bytes": number;
  "recovered-bytes": number;
  "repaired-bytes": number;
  plan: { areas: { area: number; reason: string }[]; "repair-percent": number | null };
}

export interface HistoryRecord {
  serial: number;
  kind: "sds" | "file" | "alert" | "file-notice";
  conversation: string | null;
  message: string | null;
  sender: string;
  group: string | null;
  to: string | null;
  accepted: string;
  urgency: Urgency;
  recipients: number;
  pending: number;
  "wants-reports": boolean;
  aggregate: null | { total: number; successful?: number; "delivered-only"?: number };
}

/** Beside these, the time of each disposition under its name. */
export interface Recipient { user: string; pending: boolean }

/** A property of a user, a group or an alias, as the OpenAPI description gives it. */
export interface Property {
  title?: string;
  description?: string;
  type: string;
  default?: unknown;
  enum?: string[];
  maximum?: number;
  items?: { $ref?: string; type?: string };
}

export interface View {
  node: HTMLElement;
  /** Called each second. `changed` says that the operator has just changed something. */
  refresh(summary: Summary, changed: boolean): Promise<unknown> | void;
}

export interface Page {
  /** Its place in the address, after `#/`. */
  path: string;
  title: string;
  about: string;
  /** The outline of its icon, on a grid of 24. */
  icon: string;
  /** The service without which it has nothing to show. */
  needs?: "mcdata" | "bmsc";
  role?: Role;
  tools?(): (HTMLElement | false)[];
  open(): View;
}
