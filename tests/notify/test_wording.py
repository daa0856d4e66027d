from cellwatch.notify.wording import Notice, Writer


def test_a_strings_alert_is_advised_once_and_names_no_cell():
    said = "The highest cell of pack van is at 3.95 V. Stop charging, and check the BMS."
    notice = Notice("van", True, "van", "over_voltage", "critical", said, None)
    message = Writer(None, "http://shed/").write([notice], 1000)
    assert message.title == "CRITICAL. Over voltage: pack van"
    assert message.body == f"{said} (van)\nhttp://shed/pack?id=van"
