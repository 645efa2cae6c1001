from tests.realtime.supervisor.month import worst_error


def test_the_bioreactor_holds_its_band_through_a_day_of_link_losses_and_restarts():
    worst, outages = worst_error(days=1, hours_between=0.5, seed=1)
    assert outages > 30
    assert worst <= 0.2
