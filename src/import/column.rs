//! The columns of a list, and the headings that are accepted for them.

use super::cell::Kind;
use std::{collections::HashMap, sync::LazyLock};

pub(super) const MAX_HEADING_BYTES: usize = 200;
/// The key of a label's column is this, followed by the label's name.
pub(crate) const LABEL: &str = "label.";

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Column {
    /// The key under `[meter.NAME]`.
    pub(super) key: &'static str,
    pub(super) kind: Kind,
    pub(super) names: &'static str,
    /// These headings are used only if none of `names` is present. Beside "HDLC address", for example,
    /// "Address" is the street address.
    pub(super) vague_names: &'static str,
}

const fn column(key: &'static str, kind: Kind, names: &'static str, vague_names: &'static str) -> Column {
    Column { key, kind, names, vague_names }
}

pub(super) static COLUMNS: [Column; 27] = [
    column(
        "name",
        Kind::Name,
        "name, meter name, имя, имя счётчика, название счётчика, наименование счётчика, имя ПУ",
        "meter, название, наименование, счётчик, прибор учёта, точка учёта",
    ),
    column("bus", Kind::Reference, "bus, bus name, шина", "line, линия, канал, канал связи, порт, интерфейс"),
    column(
        "address",
        Kind::Address,
        "HDLC address, physical address, network address, сетевой адрес, физический адрес, связной адрес, \
         адрес HDLC, HDLC адрес, адрес на шине",
        "address, addr, meter address, адрес, адрес счётчика",
    ),
    column("access", Kind::Reference, "access, access level, доступ, уровень доступа, профиль доступа", ""),
    column(
        "serial",
        Kind::Label,
        "serial, serial number, serial no, S/N, серийный номер, заводской номер, серийный №, заводской №, \
         сер. номер, зав. номер, сер. №, зав. №, серийный номер счётчика, заводской номер счётчика, \
         серийный номер ПУ, заводской номер ПУ, заводской № ПУ, meter serial number",
        "meter number, meter no, номер счётчика, № счётчика, номер ПУ, № ПУ, номер прибора учёта",
    ),
    column(
        "password",
        Kind::Password,
        "password, meter password, reader password, LLS password, пароль, пароль счётчика, пароль ПУ, \
         пароль прибора учёта, пароль чтения, пароль на чтение, пароль считывателя",
        "pass, pwd",
    ),
    column("control", Kind::Reference, "control, control access, доступ для управления", "управление"),
    column(
        "control_password",
        Kind::Password,
        "control password, configurator password, password (configurator), пароль конфигуратора, \
         пароль (конфигуратор), пароль записи, пароль (запись), пароль на запись, пароль управления",
        "",
    ),
    column(
        "encryption_key",
        Kind::Key,
        "encryption key, unicast key, global unicast encryption key, block cipher key, GUEK, EK, ключ шифрования",
        "",
    ),
    column(
        "authentication_key",
        Kind::Key,
        "authentication key, auth key, global authentication key, GAK, AK, ключ аутентификации",
        "",
    ),
    column("master_key", Kind::Key, "master key, key encryption key, KEK, мастер-ключ, главный ключ", ""),
    column("family", Kind::Reference, "family, meter family, семейство", ""),
    column("protocol", Kind::Protocol, "protocol, протокол, протокол обмена", ""),
    column("secondary", Kind::Label, "secondary, secondary address, вторичный адрес", ""),
    column("listen_only", Kind::Switch, "listen only, только приём", ""),
    column("baud", Kind::Speed, "baud, baud rate, скорость обмена, скорость порта", "speed, скорость"),
    column("format", Kind::Format, "serial format, формат порта", "format, формат"),
    column("host", Kind::Text, "host, хост", "IP, IP address, IP адрес"),
    column("address_width", Kind::Whole(4), "address width, длина адреса, размер адреса, ширина адреса", ""),
    column("timezone", Kind::Zone, "time zone, часовой пояс", "TZ"),
    column("node", Kind::Label, "node, PRIME node, узел PRIME", "узел"),
    column(
        "ct_ratio",
        Kind::Ratio,
        "CT ratio, Ктт, коэффициент ТТ, коэф. ТТ, коэффициент трансформации тока",
        "CT, ratio, Кт, Ктр, коэффициент трансформации, коэф. трансформации",
    ),
    column(
        "vt_ratio",
        Kind::Ratio,
        "VT ratio, PT ratio, Ктн, коэффициент ТН, коэф. ТН, коэффициент трансформации напряжения",
        "VT",
    ),
    column("protected", Kind::Switch, "protected, защищён, не отключать", ""),
    column(
        "label.flat",
        Kind::Label,
        "flat, flat number, flat no, apartment, квартира, кв., № кв., № квартиры",
        "apt, помещение, № помещения",
    ),
    column(
        "label.account",
        Kind::Label,
        "account, account number, account no, лицевой счёт, № лицевого счёта, Л/С, № Л/С",
        "",
    ),
    column("label.point", Kind::Label, "measuring point, point code, код точки измерения, код ТИ", "point"),
];

/// Each normalised heading, with its column, and whether it is from `names` and not from `vague_names`.
static NAMES: LazyLock<HashMap<String, (&Column, bool)>> = LazyLock::new(|| {
    let named = |column: &'static Column| {
        let each = move |names: &'static str, sure| {
            names.split_terminator(',').map(move |name| (normalise(name), (column, sure)))
        };
        each(column.names, true).chain(each(column.vague_names, false))
    };
    COLUMNS.iter().flat_map(named).collect()
});

/// Removes the case, the spaces and the punctuation of a heading.
pub(super) fn normalise(heading: &str) -> String {
    let lower = heading.to_lowercase().replace('ё', "е").replace("и\u{306}", "й").replace('№', "номер");
    lower.chars().filter(|letter| letter.is_alphanumeric()).collect()
}

pub(super) fn without_remark(heading: &str) -> &str {
    heading.split(['(', '[']).next().unwrap_or_default()
}

/// Also returns whether the heading is a clear one. A remark in brackets counts only if a known heading has it.
pub(super) fn recognise(heading: &str) -> Option<(&'static Column, bool)> {
    let known = |heading: &str| NAMES.get(&normalise(heading)).copied();
    (heading.len() <= MAX_HEADING_BYTES).then(|| known(heading).or_else(|| known(without_remark(heading))))?
}

/// The column whose clear heading differs from this one by one letter.
pub(super) fn nearly(heading: &str, is_absent: impl Fn(&Column) -> bool) -> Option<&'static Column> {
    let typed = normalise(without_remark(heading));
    let is_near = |name: &String| name.chars().count() >= 6 && strsim::damerau_levenshtein(&typed, name) == 1;
    NAMES
        .iter()
        .find(|(name, (column, sure))| *sure && is_absent(column) && is_near(name))
        .map(|(_, it)| it.0)
}

/// How the cells under a key are read. It is `None` for a key that a list cannot have.
pub(super) fn kind_of(key: &str) -> Option<Kind> {
    let known = COLUMNS.iter().find(|column| column.key == key).map(|column| column.kind);
    known.or(key.starts_with(LABEL).then_some(Kind::Note))
}
