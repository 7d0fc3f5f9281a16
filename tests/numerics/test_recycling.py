from distrecon.numerics import arrays
from distrecon.numerics.recycling import recycling

SHAPE = (4, 512, 512)


def test_a_buffer_is_reused_once_it_is_gone_and_is_cleared():
    with recycling():
        first = arrays.empty(SHAPE).fill_(1)
        address = first.data_ptr()
        del first
        second = arrays.zeros(SHAPE)
        assert second.data_ptr() == address
        assert not second.any()


def test_a_buffer_is_not_reused_while_any_view_of_it_lives():
    with recycling():
        view = arrays.empty(SHAPE).fill_(1)[1].numpy()[::2].T
        others = [arrays.zeros(SHAPE) for _ in range(3)]
    assert view.min() == 1
    assert len({other.data_ptr() for other in others}) == 3
