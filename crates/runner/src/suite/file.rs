//! Reading a suite from TOML. Every mistake is reported with its line.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use vkreplay_model::text::safe;

use super::settings::{DriverRules, Entry, Settings};
use crate::text::shown;
use crate::{Error, Frames, files};

const VERSION: f64 = 1.0;
const SETTINGS: [&str; 8] =
    ["frames", "env", "tolerance", "outliers", "timeout", "max_slowdown", "skip", "expect_failure"];
/// Stands for the suite's folder in the values of `env`.
const SUITE_FOLDER: &str = "${SUITE_DIR}";

type Value<'a> = Spanned<DeValue<'a>>;

/// Where the text is wrong, and how.
struct Mistake(Range<usize>, String);

pub(super) fn read(path: &Path, given: &Settings) -> Result<Vec<Entry>, Error> {
    let text = vkreplay_text::read(path).map_err(|cause| Error::unreadable(path, cause))?;
    parse(&text, files::parent(path), given).map_err(|Mistake(place, message)| {
        let line = text.bytes().take(place.start).filter(|byte| *byte == b'\n').count() + 1;
        Error::Usage(format!("{}, line {line}: {}", shown(path), safe(&message)))
    })
}

fn parse(text: &str, root: &Path, given: &Settings) -> Result<Vec<Entry>, Mistake> {
    let document = DeTable::parse(text)
        .map_err(|cause| Mistake(cause.span().unwrap_or_default(), format!("this is not TOML: {}", cause.message())))?;
    let document = document.get_ref();
    // First, since a later version may have keys that this one does not know.
    if let Some(version) = document.get("version")
        && number(version, "version", f64::MAX)? > VERSION
    {
        return Err(Mistake(version.span(), "the suite is of a later version; install a newer vkreplay".to_owned()));
    }
    check_keys(document, &["version", "defaults", "trace"])?;
    let mut defaults = given.clone();
    if let Some(value) = document.get("defaults") {
        let table = table(value, "defaults")?;
        check_keys(table, &SETTINGS)?;
        defaults = defaults.or(&settings(table, root)?);
    }
    match document.get("trace").map(|traces| (traces, traces.get_ref())) {
        Some((_, DeValue::Array(traces))) => traces.iter().map(|trace| entry(trace, root, &defaults)).collect(),
        Some((traces, _)) => Err(wrong(traces, "trace", "a list of tables; start each with [[trace]]")),
        None => Ok(Vec::new()),
    }
}

fn entry(value: &Value, root: &Path, defaults: &Settings) -> Result<Entry, Mistake> {
    let table = table(value, "trace")?;
    check_keys(table, &[&["path", "name"], &SETTINGS[..]].concat())?;
    let path = table.get("path").ok_or_else(|| Mistake(value.span(), "this trace has no `path`".to_owned()))?;
    let path = word(path, "path")?;
    let name = table.get("name").map_or(Ok(path.trim_start_matches("./")), |name| word(name, "name"))?;
    let path: PathBuf = root.join(path).components().collect();
    Ok(Entry { name: name.to_owned(), path, settings: settings(table, root)?.or(defaults) })
}

fn settings(table: &DeTable, root: &Path) -> Result<Settings, Mistake> {
    let number = |key, most| table.get(key).map(|value| number(value, key, most)).transpose();
    let rules = |key| table.get(key).map_or(Ok(DriverRules::default()), |value| rules(value, key));
    let timeout = number("timeout", 1e9)?;
    if let Some(value) = table.get("timeout").filter(|_| timeout == Some(0.0)) {
        return Err(wrong(value, "timeout", "a number of seconds above 0"));
    }
    Ok(Settings {
        frames: table.get("frames").map(frames).transpose()?,
        env: table.get("env").map_or(Ok(BTreeMap::new()), |value| environment(value, root))?,
        tolerance: number("tolerance", 1000.0)?,
        outliers: number("outliers", 100.0)?,
        timeout,
        max_slowdown: number("max_slowdown", 1e9)?,
        skip: rules("skip")?,
        expect_failure: rules("expect_failure")?,
    })
}

fn check_keys(table: &DeTable, known: &[&str]) -> Result<(), Mistake> {
    let unknown = table.keys().filter(|key| !known.contains(&key.get_ref().as_ref()));
    let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(()) };
    let advice = match vkreplay_text::nearest(key.get_ref(), known.iter().copied()) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("the keys here are {}", known.join(", ")),
    };
    Err(Mistake(key.span(), format!("unknown key `{}`; {advice}", key.get_ref())))
}

fn wrong(value: &Value, key: &str, expected: &str) -> Mistake {
    Mistake(value.span(), format!("`{key}` must be {expected}"))
}

fn table<'a, 'i>(value: &'a Value<'i>, key: &str) -> Result<&'a DeTable<'i>, Mistake> {
    value.get_ref().as_table().ok_or_else(|| wrong(value, key, "a table"))
}

fn word<'a>(value: &'a Value, key: &str) -> Result<&'a str, Mistake> {
    value
        .get_ref()
        .as_str()
        .filter(|text| !text.is_empty())
        .ok_or_else(|| wrong(value, key, "text in quotes, not empty"))
}

/// Text, or a whole number as text.
fn scalar(value: &Value) -> Option<String> {
    match value.get_ref() {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(digits) => {
            i64::from_str_radix(digits.as_str(), digits.radix()).ok().map(|whole| whole.to_string())
        }
        _ => None,
    }
}

fn number(value: &Value, key: &str, most: f64) -> Result<f64, Mistake> {
    let number = match value.get_ref() {
        DeValue::String(_) => return Err(wrong(value, key, "a number, without quotes or a unit")),
        DeValue::Float(digits) => digits.as_str().parse().ok(),
        DeValue::Integer(_) => scalar(value).and_then(|digits| digits.parse().ok()),
        _ => None,
    };
    let expected =
        || if most > 1000.0 { "a number, 0 or more".to_owned() } else { format!("a number from 0 to {most}") };
    number.filter(|number| (0.0..=most).contains(number)).ok_or_else(|| wrong(value, key, &expected()))
}

fn frames(value: &Value) -> Result<Frames, Mistake> {
    let text = match value.get_ref() {
        DeValue::Array(items) => items.iter().map(scalar).collect::<Option<Vec<_>>>().map(|items| items.join(",")),
        _ => scalar(value),
    };
    let text = text.ok_or_else(|| wrong(value, "frames", r#"like 300, "5,300-310", "last" or "all""#))?;
    text.parse().map_err(|message| Mistake(value.span(), message))
}

fn environment(value: &Value, root: &Path) -> Result<BTreeMap<String, String>, Mistake> {
    let root = std::path::absolute(root).unwrap_or_else(|_| root.to_owned());
    let variables = table(value, "env")?.iter().map(|(name, value)| {
        let text = scalar(value).or_else(|| value.get_ref().as_bool().map(|truth| truth.to_string()));
        let text =
            text.filter(|text| !text.contains('\0')).ok_or_else(|| wrong(value, name.get_ref(), "text in quotes"))?;
        if name.get_ref().is_empty() || name.get_ref().contains(['=', '\0']) {
            return Err(Mistake(name.span(), format!("`{}` cannot be the name of a variable", name.get_ref())));
        }
        Ok((name.get_ref().to_string(), text.replace(SUITE_FOLDER, &root.to_string_lossy())))
    });
    variables.collect()
}

fn rules(value: &Value, key: &str) -> Result<DriverRules, Mistake> {
    let malformed = || wrong(value, key, r#"a table of drivers and reasons, like { radv = "hangs" }"#);
    let rules = value.get_ref().as_table().ok_or_else(malformed)?.iter().map(|(driver, reason)| {
        let reason = reason.get_ref().as_str().filter(|_| !driver.get_ref().is_empty()).ok_or_else(malformed)?;
        Ok((driver.get_ref().to_string(), reason.to_owned()))
    });
    rules.collect::<Result<_, _>>().map(DriverRules)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Device;

    fn load(text: &str, given: &Settings) -> Result<Vec<Entry>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        read(file.path(), given).map_err(|error| error.to_string())
    }

    /// Users keep these files, so this text must go on being read as it is.
    const VERSION_1: &str = r#"
        version = 1
        [defaults]
        timeout = 60
        tolerance = 1
        env = { A = "default", B = 2 }
        [[trace]]
        path = "./games/a.bin"
        [[trace]]
        path = "b.bin"
        name = "second"
        frames = [5, "7-9"]
        timeout = 0.5
        outliers = 0.1
        max_slowdown = 10
        env = { A = "${SUITE_DIR}/x" }
        skip = { SwiftShader = "slow" }
        expect_failure = { lavapipe = "known" }
    "#;

    #[test]
    fn a_trace_outranks_the_command_line_which_outranks_the_defaults() {
        let [first, second] = &load(VERSION_1, &Settings { timeout: Some(5.0), ..Settings::default() }).unwrap()[..]
        else {
            panic!("two traces")
        };
        assert_eq!(
            (&*first.name, first.settings.timeout, first.settings.tolerance),
            ("games/a.bin", Some(5.0), Some(1.0))
        );
        let settings = &second.settings;
        assert_eq!((settings.timeout, settings.outliers, settings.max_slowdown), (Some(0.5), Some(0.1), Some(10.0)));
        assert_eq!(settings.frames.as_ref().unwrap().within(9), Ok(vec![(5, 5), (7, 9)]));
        assert_eq!((Path::new(&settings.env["A"]), &*settings.env["B"]), (&*second.path.with_file_name("x"), "2"));
        let device = Device { driver: "llvmpipe".into(), ..Device::default() };
        assert_eq!((settings.skip.reason(&device), settings.expect_failure.reason(&device)), (None, Some("known")));
    }

    #[test]
    fn mistakes_are_named_with_their_line() {
        for (right, wrong, expected) in [
            ("outliers", "outliner", "line 14: unknown key `outliner`; did you mean `outliers`?"),
            ("[defaults]", "[common]", "line 3: unknown key `common`; the keys here are version"),
            ("0.5", "\"5s\"", "line 13: `timeout` must be a number"),
            ("0.5", "0", "line 13: `timeout` must be a number of seconds above 0"),
            ("0.1", "nan", "line 14: `outliers` must be a number from 0 to 100"),
            ("7-9", "9-7", "line 12: the range 9-7 is reversed"),
            ("path = \"b.bin\"", "", "line 9: this trace has no `path`"),
            ("\"second\"", "second", "line 11: this is not TOML"),
            ("{ SwiftShader = \"slow\" }", "true", "line 17: `skip` must be a table of drivers"),
            ("version = 1", "version = 2\nnovelty = 1", "line 2: the suite is of a later version"),
        ] {
            let message = load(&VERSION_1.replace(right, wrong), &Settings::default()).unwrap_err();
            assert!(message.contains(expected), "{message}");
        }
    }
}
