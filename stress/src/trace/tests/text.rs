//! The text formats, as people and their programs save them.

use super::*;

const TABLE: &str = "time,op,size,key\n\
    2024-01-02 10:00:00,get,512,café\n\
    2024-01-02 10:00:01,set,1024,apple pie\n\
    2024-01-13 10:00:02,get,512,café\n\
    2024-01-14 11:00:02,get,2048,7\n";
const BY_NAME: &str = "time-col=time,obj-size-col=size,obj-id-col=key";
const BY_NUMBER: &str = "time-col=1,obj-size-col=3,obj-id-col=4";

fn each_line(text: &str, change: impl Fn(&str) -> String) -> String {
    text.lines().map(|line| change(line) + "\n").collect()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

/// The forms that do not depend on columns.
fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    vec![
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        marked.into(),
        encoding_rs::WINDOWS_1252.encode(text).0.into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', " \n\n  \n").into(),
        text.trim_end().into(),
        each_line(text, |line| format!("\"{}\"", line.replace(',', "\",\""))).into(),
    ]
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let expected = read(TABLE, "csv", BY_NUMBER).unwrap();
    assert_eq!(expected[3], request(7, 2048, 1_705_230_002));
    assert_eq!(expected[0].id, expected[2].id);
    assert_ne!(expected[0].id, expected[1].id);

    let dated = |form: &str| {
        ["02", "13", "14"]
            .iter()
            .fold(TABLE.to_owned(), |table, day| {
                table.replace(&format!("2024-01-{day} "), &form.replace("DD", day))
            })
    };
    let mut forms = saved_forms(TABLE);
    forms.extend(
        [
            TABLE.replace(',', ";"),
            TABLE.replace(',', "\t"),
            TABLE.replace(',', "|"),
            TABLE.replace(',', " , "),
            TABLE.replace('\n', ",\n"),
            TABLE.replace("time,op,size,key", "# Time,OP,Size , KEY"),
            TABLE
                .replace("512", "5.12E+02")
                .replace("1024", "1024.0")
                .replace("2048", "0x800"),
            each_line(TABLE, |line| {
                format!("\"{}\" ", line.replace(',', "\", \""))
            }),
            format!("{TABLE},,,\n,,,\n"),
            format!("Requests of January\n\n{TABLE}"),
            format!("Requests, January 2024,,\n,,,\n{TABLE}"),
            format!("# Exported: 2024-02-01\n# Source: a, b\n{TABLE}"),
            format!("Details,,Values,\n{TABLE}"),
            format!("sep=;\n{}", TABLE.replace(',', ";")),
            format!("```csv\n{TABLE}```\n"),
            TABLE.replace("pie\n", "pie\n# restarted\n\u{feff}time,op,size,key\n"),
            dated("2024-01-DDT"),
            dated("2024/01/DD "),
            dated("DD/01/2024 "),
            dated("1/DD/2024 "),
            dated("DD.01.2024 "),
            dated("DD Jan 2024 "),
            TABLE.replace("2024-01-14 11:00:02", "2024-01-14T12:00:02.5+01:00"),
            TABLE.replace("2024-01-14 11:00:02", "14/Jan/2024:04:00:02 -0700"),
            TABLE.replace("2024-01-14 11:00:02", "\"Sun, 14 Jan 2024 11:00:02 GMT\""),
            TABLE.replace("2024-01-14 11:00:02", "1/14/2024 11:00:02 AM"),
            TABLE.replace("2024-01-14 11:00:02", "1705230002.75"),
        ]
        .map(String::into_bytes),
    );
    for form in forms {
        for (format, params) in [("csv", BY_NAME), ("csv", BY_NUMBER), ("auto", "")] {
            let found = read(&form, format, params).map_err(|error| error.to_string());
            let text = String::from_utf8_lossy(&form);
            assert_eq!(found.as_ref(), Ok(&expected), "{format} {params}:\n{text}");
        }
    }
}

#[test]
fn a_list_reads_the_same_however_it_was_saved() {
    for list in [
        "5\n0\n18446744073709551615\n5\n9\n",
        "café\nuser:1\n5\napple pie\ncafé\n",
    ] {
        let expected = ids(list, "txt", "");
        assert_eq!(expected.len(), 5);
        let mut forms = saved_forms(list);
        forms.extend([
            format!("id\n{list}").into(),
            format!("My trace\n\nKey\n{list}").into(),
        ]);
        for form in forms {
            for format in ["txt", "csv", "auto"] {
                assert_eq!(
                    ids(&form, format, ""),
                    expected,
                    "{}",
                    String::from_utf8_lossy(&form)
                );
            }
        }
    }
}

#[test]
fn a_declared_code_page_is_converted_before_the_split() {
    // The second byte of this character is a bar in Shift JIS.
    let table = "ポ|1\nb|2\n";
    let saved = encoding_rs::SHIFT_JIS.encode(table).0;
    assert_eq!(
        ids(saved, "csv", "obj-id-col=1,encoding=sjis"),
        ids(table, "csv", "obj-id-col=1")
    );
}

#[test]
fn quotes_may_hold_delimiters_quotes_and_line_ends() {
    let table = "key,size\n\"a,b\",1\n\"a\"\"b\",2\n\"a\nb\",3\n\"a,b\",4\n";
    let found = ids(table, "csv", "obj-id-col=key");
    assert!(
        found.len() == 4 && found[0] == found[3] && found[0] != found[1] && found[1] != found[2]
    );
    refused(format!("{table}c\n"), "csv", "obj-id-col=key", &["line 7:"]);
}

#[test]
fn a_leading_zero_is_not_octal() {
    assert_eq!(
        ids("010\n0x10\n-1\n7.0\n", "txt", "obj-id-is-num=1"),
        [10, 16, u64::MAX, 7]
    );
    let as_text = ids("010\n8\n10\n", "txt", "");
    assert!(as_text[0] != 8 && as_text[0] != 10);
    assert_eq!(
        read("1,010\n", "csv", "obj-id-col=1,size-col=2").unwrap()[0].size,
        10
    );
}

#[test]
fn a_first_request_is_never_taken_for_a_header() {
    for (table, params) in [
        (
            "a-long-text-key,1\nb,2\nc,3\n",
            "obj-id-col=1,obj-size-col=2",
        ),
        ("a-long-text-key,1\nb,2\nc,3\n", "obj-id-col=1"),
        ("key,1\nb,2\nc,3\n", "obj-id-col=1"),
        ("#tag,1\nb,2\nc,3\n", "obj-id-col=1"),
        ("alpha,get\nbeta,set\ngamma,get\n", "obj-id-col=1"),
        ("key\nother\nkey\n", ""),
        ("key\n1\n2\n", "has-header=false"),
    ] {
        assert_eq!(ids(table, "csv", params).len(), 3, "{table}");
    }
    refused(
        "a,12x\nb,2\nc,3\n",
        "csv",
        "obj-id-col=1,size-col=2",
        &["line 1:", "\"12x\""],
    );
    refused(
        "1,2\n3,4,5\n6,7,8\n9,1,2\n",
        "csv",
        "obj-id-col=1",
        &["line 1:", "cut off"],
    );
}

#[test]
fn a_doubt_about_the_first_row_is_told() {
    let notes = |table| open(table, "csv", "obj-id-col=1").unwrap().notes().concat();
    assert!(notes("page,hits\na,1\nb,2\n").contains("taken for a header"));
    assert!(notes("page,verb\na,get\nb,get\n").contains("taken for a request"));
    assert!(notes("a|1\nb|2\n").contains("split by '|'"));
    assert_eq!(notes("key,size\na,1\nb,2\n"), "");
    let list = "pages\n1\n2\n3\n4\n";
    refused(list, "txt", "", &["line 1:", "\"pages\"", "has-header"]);
    assert_eq!(ids(list, "txt", "has-header=true"), [1, 2, 3, 4]);
    assert_eq!(ids(list, "txt", "obj-id-is-num=true"), [1, 2, 3, 4]);
    assert_eq!(ids(list, "txt", "has-header=false").len(), 5);
}

#[test]
fn columns_that_cannot_be_found_are_explained() {
    refused(
        TABLE,
        "csv",
        "",
        &["no id column", "4 \"key\"", "obj-id-col=key"],
    );
    refused("1,2\n3,4\n", "auto", "", &["no id column"]);
    refused(TABLE, "csv", "obj-id-col=5", &["no column 5"]);
    refused(
        TABLE,
        "csv",
        "obj-id-col=url",
        &["no column is named \"url\"", "\"key\""],
    );
    refused("id,ID\n1,2\n", "csv", "obj-id-col=id", &["several columns"]);
    refused(
        "1,2;3\n4,5;6\n",
        "csv",
        "obj-id-col=1",
        &["both ',' and ';'"],
    );
    refused(TABLE, "txt", "", &["4 columns", "csv"]);
    refused("key,op\na,get\n", "txt", "", &["2 columns"]);
    refused(
        "\n".repeat(200_000) + TABLE,
        "csv",
        BY_NUMBER,
        &["empty rows"],
    );
    assert_eq!(
        ids(TABLE, "txt", "obj-id-is-num=false,has-header=no").len(),
        5
    );
}

#[test]
fn a_malformed_row_gives_its_line_and_the_cause() {
    for (row, cause) in [
        ("2024-01-15,get,51", "cut off"),
        ("2024-01-15,get,512,", "is missing"),
        ("2024-01-15,get,512,a,b", "needs quotes"),
        (
            "2024-01-15,get,n/a,a",
            "\"n/a\" in column 3 is not a number",
        ),
        ("2024-01-15,get,NaN,a", "not a number"),
        ("2024-01-15,get,-5,a", "negative"),
        ("2024-01-15,get,1.5,a", "not a whole number"),
        ("2024-01-15,get,1.000,a", "thousands"),
        ("2024-01-15,get,\"1,024\",a", "thousands"),
        ("2024-01-15,get,99999999999999999999,a", "64 bits"),
        ("2024-01-15,get,999999999999999,a", "limit"),
        ("2024-01-15,get,512,\"a", "never closed"),
        ("2024-01-15,get,512,\0\0\0", "damaged"),
        ("2024-13-45,get,512,a", "date"),
        ("Total,,4096,4", "totals"),
    ] {
        refused(
            format!("{TABLE}{row}"),
            "csv",
            BY_NAME,
            &["file: line 6:", cause],
        );
    }
    refused(
        "1\n2\n3x\n",
        "txt",
        "obj-id-is-num=1",
        &["line 3:", "\"3x\""],
    );
    refused(
        "1\n4.29327E+07\n",
        "txt",
        "obj-id-is-num=1",
        &["line 2:", "rounded"],
    );
    assert_eq!(
        ids("1,a\n2\n3,b,c\n", "csv", "obj-id-col=1,ragged=yes"),
        [1, 2, 3]
    );
}

#[test]
fn an_ambiguous_date_matters_only_if_times_are_wanted() {
    let (table, params) = ("01/02/2024,7\n", "time-col=1,obj-id-col=2");
    refused(table, "csv", params, &["line 1:", "date-order"]);
    let time = |table, more| read(table, "csv", &format!("{params},{more}")).unwrap()[0].time;
    assert_eq!(
        time(table, "date-order=dmy") - time(table, "date-order=mdy"),
        30 * 86_400
    );
    assert_eq!(time("1.5,7", "time-unit=days"), 129_600);
    let serial = open("45293.25,7", "csv", params).unwrap();
    assert!(serial.notes()[0].contains("time-unit=days"));
    assert_eq!(time("2500,7", "time-unit=ms"), 2);
    let timeless = Reader::new(
        "file",
        table.as_bytes(),
        Format::Csv,
        &params.parse().unwrap(),
    );
    assert_eq!(timeless.unwrap().next().unwrap().unwrap().id, 7);
}

#[test]
fn counts_repeat_a_row_and_size_zero_drops_it() {
    let params = "obj-id-col=1,cnt-col=2,size-col=3";
    assert_eq!(
        ids("7,2,1\n8,0,1\n9,5,0\n6,1,1\n", "csv", params),
        [7, 7, 6]
    );
}

#[test]
fn twitter_adds_the_key_size_and_allows_commas_in_keys() {
    let file = "0,a:b,3,10,1,get,0\n1,c,d,3,0,1,get,0\n2,a:b,3,12,2,set,60\n3,c,e,3,5,1,gets,0\n";
    for format in ["twitter", "auto"] {
        let found = read(file, format, "").unwrap();
        let fields: Vec<_> = found
            .iter()
            .map(|request| (request.time, request.size))
            .collect();
        assert_eq!(fields, [(0, 13), (1, 3), (2, 15), (3, 8)]);
        assert!(found[0].id == found[2].id && found[1].id != found[3].id);
    }
}

#[test]
fn a_lis_line_is_a_run_of_blocks() {
    let file = "500 3 0 0\n  7\t1  0 1 \r\n";
    for format in ["lis", "auto"] {
        let blocks = [500, 501, 502, 7].map(|id| request(id, 512, 0));
        assert_eq!(read(file, format, "").unwrap(), blocks);
    }
    refused(file, "txt", "", &["probably lis"]);
    refused(format!("{file}9 1"), "lis", "", &["line 3:", "cut off"]);
    refused("18446744073709551615 2 0 0", "lis", "", &["2^64"]);
}
