// The names that family files use, in English. Most read well once their underscores are gone.

const words = {
  active_import: "active energy A+",
  active_export: "active energy A−",
  active_absolute: "active energy |A|",
  reactive_import: "reactive energy R+",
  reactive_export: "reactive energy R−",
  apparent_import: "apparent energy S+",
  apparent_export: "apparent energy S−",
  "reactive_q#": "reactive energy Q#",
  current_neutral: "neutral current",
  self_diagnostics: "self-diagnostics",
  load: "load profile",
  "load_#": "load profile #",
  on_off: "switching",
  serial: "serial number",
  duration_seconds: "duration",
  tangent: "tan φ",
  "code_#": "event #",
  not_scaled: "not a number",
  time_inferred: "time worked out by the unit",
  read_by_unit: "read by the unit",
  unit_mismatch: "the unit of measure does not fit this quantity",
  all_ones: "the highest value of its type, often meaning none",
};

const rules = [
  [/^(?<stem>.+)_start$/, (stem) => `${stem}: began`],
  [/^(?<stem>.+)_end(?<phase>_l\d)?$/, (stem, { phase = "" }) => `${stem}${otherwise(phase)}: ended`],
  [/^(?<stem>.+)_interval$/, (stem) => `${stem}, per interval`],
  [/^(?<stem>.+)_during$/, (stem) => `${stem}, in the period`],
  [/^(?<stem>.+)_t(?<tariff>\d+)$/, (stem, { tariff }) => `${stem}, tariff ${tariff}`],
  [/^(?<stem>.+)_l(?<phase>\d+)$/, (stem, { phase }) => `${stem} L${phase}`],
];

const CAPITALS =
  /\b(ct|vt|rf|dc|rtc|lcd|ram|uart|ads|gps|glonass|hdlc|tcp|udp|spodes|rs485|[elpq]\d+|ab|bc|ca)\b/g;

const otherwise = (name) =>
  name
    .replace(/(\d)_(\d+)_(v|hz)$/, "$1.$2_$3")
    .replaceAll("_", " ")
    .replace(CAPITALS, (word) => word.toUpperCase())
    .replace(/phase [abc]\b|\d v$/g, (it) => it.slice(0, -1) + it.at(-1).toUpperCase())
    .replace(/ hz$/, " Hz")
    .replace(/(\d) percent$/, "$1%")
    .replace("tan phi", "tan φ");

const units = { m3: "m³", "m3/h": "m³/h", "m3/d": "m³/d", V2h: "V²h", A2h: "A²h" };

export default { words, rules, units, otherwise };
