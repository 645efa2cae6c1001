"""Trainees who play an exercise in virtual time. Each function gives the debrief."""

_WAITING = {"unacknowledged", "returned"}


def play(room, exercise, moves):
    """Play as an operator who acknowledges the alarms once a minute.

    `moves` gives, for minutes on the plant's clock, a table of what to set, or a list of commands
    as the HTTP API takes them. Each must be reached, and none may be refused.
    """
    room.start(exercise)
    timeline, to_come, next_look = room.timeline, sorted(moves), 0.0
    while timeline.phase == "running":
        while to_come and timeline.now >= 60 * to_come[0]:
            for command in _commands(moves[to_come.pop(0)]):
                refusal = room.order(**command).refusal
                assert not refusal, refusal
        if timeline.now >= next_look:
            next_look = 60 * (timeline.now // 60 + 1)
            if _WAITING & set(room.states().values()):
                room.order("acknowledge")
        room.pacer.step()
        assert not room.pacer.trouble
    assert not to_come, "the exercise ended before these minutes"
    return room.debrief()


def do_nothing(room, exercise):
    """Change nothing. Acknowledging earns the most that such a trainee can get."""
    return play(room, exercise, {})


def only_stop(room, exercise):
    """Stop control at the hand-over, and then only acknowledge."""
    return play(room, exercise, {0: [{"do": "stop"}]})


def _commands(move):
    if isinstance(move, dict):
        return [{"do": "set", "name": name, "value": value} for name, value in move.items()]
    return move
