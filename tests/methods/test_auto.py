from helpers import noisy, solve


def test_auto_leaves_large_problems_to_tv(caplog):
    caplog.set_level("INFO", "isp_keras")
    assert solve(noisy("kite"), "auto", modes=15).metrics["method"] == "tv"
    assert "J = 15, and the network is shown to work only up to J = 14" in caplog.text
