from helpers import noisy, solve


def test_a_result_shows_its_warnings_as_text():
    result = solve(noisy("kite"), "lstsq", "kite")
    result.metrics["warnings"].append("<script>")
    page = result._repr_html_()
    assert page.count("<img") == 2
    assert "&lt;script&gt;" in page
