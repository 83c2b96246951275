"""What is wanted of an output, what was sent and what was seen, and so what is to be written.

Nothing here does I/O. Real and simulated devices both report to it, and write only what it says.
"""

import itertools
import math
from collections import deque
from collections.abc import Sequence

from rig.spec.channels import Channel
from rig.spec.driver import Repeat

LONGEST_LAG = 15.0  # s by which a read-back may trail, beyond its `read_back_delay`
FREE_EEPROM_TRIES = 3  # of one value; after those, each try waits twice as long as the last
LONGEST_EEPROM_WAIT = 120.0  # s
_JITTER = 1e-6
_requests = itertools.count()


def tolerance(channel: Channel) -> float:
    """By how much a read-back may differ from what was written, through rounding."""
    return 0.75 * channel.traits.resolution * abs(channel.scaling[0]) + 1e-9


class OutputState:
    """The wanted, the sent and the seen value of one output, each with its time.

    Values are in the channel's unit, and NaN until they are known. A slow read-back replays what
    was sent, in order. So a reading proves the last write only when it cannot be an earlier one.
    """

    def __init__(self, channel: Channel, troubled: set[str], *, prompt: bool = False) -> None:
        """Its name is put in `troubled` while the gate should look at it.

        `prompt` says that the read-back is known not to trail, as in a simulation.
        """
        rule = channel.output
        assert rule
        self.channel, self.safe, self._troubled = channel, rule.safe, troubled
        self.readable = channel.traits.readable
        self.delay = rule.read_back_delay if self.readable else 0.0
        self.wears = channel.traits.write_cycles is not None
        self.timed = rule.is_timed
        self._cools = bool(rule.cools)
        self._tolerance = tolerance(channel)
        self.going_safe = False

        self.wanted, self.wanted_at = math.nan, -math.inf
        self.due = False  # the device has yet to acknowledge the last request
        self.turn = 0  # requests go out in their order

        self.sent, self.sent_at = math.nan, -math.inf  # the last value that may have arrived
        self.switched_at = -math.inf  # when a write last took it from or to its safe value
        self.refusal = ""  # the device's reason, while it turns the write down
        self._acknowledged = False  # of `sent`
        self._known_on = False
        self._earlier: deque[tuple[float, float]] = deque()  # sent before, and until when
        self._tries, self._tried_at = 0, -math.inf
        self._writing_since, self._written_at = math.inf, -math.inf
        self._failing_since: float | None = None

        self.seen, self.seen_at = math.nan, -math.inf  # the time is that of the question
        self.changed: float | None = None  # a value that nobody here sent, until the gate takes it
        self.contradicted = False  # it shows something else, although its delay has passed
        self.doubt_since: float | None = None  # it may have stopped unseen
        self._wrong_since: float | None = None
        self._shown = math.nan  # the last good reading
        self._first_seen_at = math.inf
        self._settled = False  # `seen` is `sent`, and cannot be anything older
        self._explained = False  # the last good reading was a value that had been sent
        self._unproven = False  # it settled only because the time for older values ran out
        self._prompt, self._has_trailed = prompt, False
        self._shown_up_to = -math.inf  # the time of the last start in its register that has shown
        self._back_at = -math.inf  # when its link last came back
        self._may_trail = False  # a new value came to show while nobody could watch
        self._lag = 0.0 if prompt else math.nan  # the longest that a new value took to show

        self._writing = self._lost = self._read_since = self._awaits_read = False
        self._repeat = self._refresh = False
        self._hearsay = False  # it was found on, but that may be older than the last write
        self._kept_off = False  # a neighbour's write has made true the 'off' that it showed
        self._was_safe = self._was_on = self._took_on = False

    # What is to be written

    def next_write(self, now: float, neighbours: Sequence[OutputState] = ()) -> float | None:
        """The value to write at this moment, if any. Nothing else decides that.

        `neighbours` are the outputs that the write would also set.
        """
        wanted = self.wanted
        on = wanted != self.safe
        if self._awaits_read or wanted != wanted:  # a dry run's hot path
            return None
        if self.wears and now < self._next_eeprom_try():
            return None
        if self.due and not on:
            return wanted
        # Whatever happened unseen is for the gate to judge first.
        if self._lost or self.changed is not None or (on and self.doubt_since is not None):
            return None
        can_wait = neighbours and (on or not self.contradicted) and not (self.due and self._cools)
        if can_wait and any(each._is_unclear(now) for each in neighbours):
            return None
        if self.due or self._repeat:
            return wanted
        could_restart = on and self.timed
        repeat = self.channel.traits.repeat
        # Only a pulse that would run out is worth the chance of a start.
        if self._may_have_stopped(now, may_guess=repeat is Repeat.WHILE_SET):
            return None
        if self.contradicted and not could_restart:
            return wanted if self._refresh else None
        refreshed = (
            repeat is Repeat.ALWAYS
            or (repeat is Repeat.WHILE_SET and self.channel.to_device(wanted))
            or (repeat is Repeat.IF_HARMLESS and not could_restart)
        )
        return wanted if self._refresh and refreshed else None

    def _may_have_stopped(self, now: float, *, may_guess: bool = True) -> bool:
        """Whether writing its value again could be a start that the gate has not allowed.

        Until a start has shown, a slow read-back looks like a stop. With `may_guess` it is taken
        as slow, for as long as it has been before.
        """
        if self.wanted == self.safe or self.due or self._repeat:
            return False
        if not self.timed:
            return self._hearsay
        if self._hearsay or self._has_lapsed(now):
            return True
        started = max(self.sent_at, self.switched_at)  # a restart sends the same value again
        if not may_guess and self.delay and self._shows_older and now > started + self.delay:
            return True  # the start is overdue, and only the next reading can tell
        is_early = not (self.delay or self.seen_at > self.sent_at + 0.9 * self._lag)
        was_as_late = self._has_trailed and self.seen_at <= started + self.patience
        # A shutdown takes no such chance of a start, except with a pump or fan that it needs.
        may_guess = may_guess and (self._cools or not self.going_safe)
        trails = may_guess and self._shows_older and (was_as_late or is_early)
        trails = trails and self._shown_up_to < started
        return self.contradicted and (self._kept_off or not trails)

    def _is_unclear(self, now: float) -> bool:
        """Whether it has stopped or has yet to show its start, so either bit may break a timer."""
        is_recent = now < self.sent_at + self.patience
        is_doubted = self.doubt_since is not None or self._may_have_stopped(now)
        return is_recent and self._shows_older and is_doubted

    @property
    def _shows_older(self) -> bool:
        return bool(self._earlier) and self._agree(self._earlier[0][0], self.seen)

    def _has_lapsed(self, now: float) -> bool:
        """Whether a relay's own timer has run out, whatever a slow read-back shows."""
        traits = self.channel.traits
        is_pulsed = traits.repeat is Repeat.WHILE_SET and self._acknowledged
        return is_pulsed and now > self._written_at + (traits.watchdog or math.inf)

    def beside_a_neighbour(self, now: float) -> float | None:
        """Its part in a write to a register that it shares; None leaves it as the device has it."""
        if self.wanted == self.safe and (
            self.due or self.changed is None or self.sent == self.safe
        ):
            return self.safe
        if self.changed == self.safe:  # the register may show an 'on' that is older than the stop
            return self.safe
        if math.isnan(self.wanted) or self.changed is not None:
            return None
        if self._may_have_stopped(now):
            return self.safe if self._hearsay else None
        value = self.wanted
        if self._lost or self.doubt_since is not None:  # nothing may start just now
            cannot_show = now < self.sent_at + max(self.delay, self._lag)
            value = self.sent if cannot_show or self.sent == self.safe else math.nan
        # Once it has been seen on, an 'off' in the register is somebody's doing, and no lag.
        was_seen = value == self.sent != self.safe and not self._earlier and self._explained
        return None if was_seen or math.isnan(value) else value

    def _next_eeprom_try(self) -> float:
        if not self.due:  # it was acknowledged, so the read-back may only be slow
            return self._tried_at + min(self.patience * 2.0**self._tries / 2, LONGEST_EEPROM_WAIT)
        extra = self._tries - FREE_EEPROM_TRIES
        return self._tried_at + min(2.0**extra, LONGEST_EEPROM_WAIT) if extra >= 0 else -math.inf

    # What the gate says

    def want(self, value: float, now: float) -> None:
        """Take a request from the gate."""
        if not self.due:
            self.turn = next(_requests)
        if value != self.wanted:
            self._tries = 0
        if value == self.safe:
            self._awaits_read = False
        self.wanted, self.wanted_at, self._read_since = value, now, False
        self._hearsay = False
        self.due = not (self.wears and self._holds_already(value))

    def _holds_already(self, value: float) -> bool:
        if self._writing or self.changed is not None or self.contradicted:
            return False
        if not self._settled:
            return value == self.sent and self._acknowledged and value != self.safe
        if abs(value - self.seen) > self._tolerance / 1.5:
            return False
        # Somebody else's write may still be on its way to the read-back.
        watched = self.seen_at - self._first_seen_at >= self.patience and not self._was_on
        return self._acknowledged or watched or not self.going_safe

    def take_change(self) -> float:
        """Hand `changed` over to the gate. It stays until that asks for something else."""
        found, self.changed = self.changed, None
        assert found is not None
        if self.wanted != self.safe or not (self.due or self.sent != found):
            self.wanted, self.due, self._refresh = found, False, False
            self._repeat = found == self.safe and not self.wears  # in case the reading was stale
        self._note_trouble()
        return found

    def allow_restart(self) -> None:
        """The gate's answer to `doubt_since`: the timers would permit a start."""
        self.doubt_since, self._repeat, self._known_on = None, not self.wears, False
        self._note_trouble()

    # What the device says

    def begin_write(self, now: float) -> None:
        """Note a write that takes time. `wrote` or `refused` must follow."""
        self._writing, self._writing_since = True, now

    def wrote(self, value: float, now: float, *, acknowledged: bool = True) -> None:
        """Note a write that has arrived, or without an acknowledgement may have."""
        on, before = value != self.safe, self.sent
        if on != self._known_on or not (on or (self._acknowledged and not self.contradicted)):
            self.switched_at = now
        if value != before:
            if before == before:  # a dry run's hot path
                self._earlier.append((before, now))
            self.sent, self.sent_at = value, now
            self._settled = self._read_since = self._acknowledged = self.contradicted = False
        elif acknowledged and (self.due or not self._acknowledged):
            if not self._acknowledged:  # only now is it sure that the older values have gone
                self._earlier = deque((old, now) for old, _ in self._earlier)
            self.sent_at, self._read_since, self.contradicted = now, False, False
        self._writing = self._refresh = self._kept_off = False
        self._written_at = now
        if self.wears:
            self._tries, self._tried_at = min(self._tries + 1, 20), now
        if on:
            self._was_on = True
        if not acknowledged:
            self._fail(now)
            return
        self._acknowledged, self._known_on, self._repeat, self.refusal = True, on, False, ""
        if on:
            self._took_on = True
        elif not self.readable:
            self._was_safe = True
        if value == self.wanted:
            self.due = False
        if self._failing_since is not None:
            self._failing_since = None
            self._note_trouble()

    def kept(self, now: float) -> None:
        """Note that a neighbour's write has put back what the register showed of it."""
        self._kept_off = self._kept_off or (self.contradicted and self._may_have_stopped(now))
        if self._kept_off and self.going_safe and self.wanted != self.safe == self.seen:
            self.changed = self.safe  # else an old 'on' that shows later would be written back
            self._note_trouble()
        self._written_at = now

    def refused(self, reason: str, now: float) -> None:
        """Note a write that the device answered and did not carry out."""
        self.refusal, self._writing, self._refresh = reason, False, False
        self._fail(now)

    def _fail(self, now: float) -> None:
        # It waits, so as not to starve the other outputs and the readings. A new stop need not.
        self._awaits_read = self.wanted_at <= self._writing_since or self.wanted != self.safe
        if self._failing_since is None and self.due:
            self._failing_since = now
            self._note_trouble()

    def retry_at_once(self) -> None:
        """Let a failed write be tried again without waiting for a reading."""
        if self._awaits_read:
            self._awaits_read, self._refresh = False, not self.due

    def learn_from(self, neighbour: OutputState) -> None:
        """The bits of one register are equally slow."""
        if not self._lag >= neighbour._lag and not math.isnan(neighbour._lag):
            self._lag = neighbour._lag
        self._has_trailed = self._has_trailed or neighbour._has_trailed

    def overtaken_by(self, neighbour: OutputState) -> None:
        """Once a neighbour's start shows, so must all that their register was sent until then."""
        self._shown_up_to = max(self._shown_up_to, neighbour._shown_up_to)

    def lose(self) -> None:
        """Note that the link has gone. The device may restart, or its watchdog act."""
        self._lost, self._awaits_read, self._settled = True, self._awaits_read and self.due, False
        self.seen = math.nan

    def read(self, value: float, asked_at: float) -> None:
        """Note a reply of its device. NaN is a read-back that is bad, or none at all."""
        if self._writing or asked_at < self.sent_at:  # a neighbour's write overtook this read
            return
        on = self.sent != self.safe and not math.isnan(self.sent)
        if self._lost:
            self._lost, self._back_at = False, asked_at
            if on and self.timed:
                self.doubt_since = asked_at
            else:
                self._repeat = not self.wears
        lapsed = on and self.timed and self._has_lapsed(asked_at)
        if lapsed and self.doubt_since is None:
            self.doubt_since = asked_at
        self.seen_at, self._awaits_read, self._refresh = asked_at, False, True
        self._read_since = True
        if self.readable:
            self._judge(self.safe if self._agree(self.safe, value) else value, asked_at)
            shows_the_present = asked_at + _JITTER >= (self.doubt_since or 0.0) + self.delay
            if self._settled and shows_the_present and not lapsed:
                self.doubt_since = None
            if not (on or self._was_safe) and self.confirmed:
                self._was_safe = True
        self._note_trouble()

    def _agree(self, sent: float, seen: float) -> bool:
        return abs(sent - seen) <= self._tolerance + 1e-6 * abs(sent)

    def _judge(self, value: float, asked_at: float) -> None:
        """Decide whether the reading is the last write, an earlier one, or somebody else's."""
        self.seen, self._settled = value, False
        in_delay = asked_at + _JITTER < self.sent_at + self.delay
        if math.isnan(value):
            self._contradict(asked_at, in_delay)
            return
        shown, self._shown = self._shown, value
        is_new = not (math.isnan(shown) or self._agree(shown, value))
        if math.isnan(shown):
            self._first_seen_at = asked_at
        if math.isnan(self.wanted) or math.isnan(self.sent):
            self._adopt(value)  # nothing has been sent, so this is simply how it was found
            return
        earlier = self._earlier
        is_sent = self._agree(self.sent, value)
        if is_sent and (not earlier or (self._prompt and not self.delay)):
            self._settle(asked_at, is_new, skipped=False)
            return
        while earlier and earlier[0][1] + self.delay + LONGEST_LAG < asked_at:
            earlier.popleft()
        fits = [i for i, (old, _) in enumerate(earlier) if self._agree(old, value)]
        oldest = asked_at + _JITTER - self.patience
        possible = [i for i in fits if earlier[i][1] > oldest] if fits else fits
        if is_sent and (not possible or len(possible) == len(earlier) - possible[0]):
            self._settle(asked_at, is_new, skipped=len(fits) < len(earlier))
        elif fits:
            at = (possible or fits[-1:])[0]
            if is_new and at:
                self._learn(asked_at - earlier[at - 1][1])
            self._wrong_since = None if is_sent else earlier[at][1] + self.delay
            self.contradicted, self._explained = not (is_sent or in_delay), True
            for _ in range(at):
                earlier.popleft()
        elif in_delay and not (value == self.safe and is_new and self._explained):
            # It may be on its way, or be left from before this controller.
            self._shown = value if math.isnan(shown) else shown
            self._contradict(asked_at, in_delay)
        elif is_new and self._explained:
            overwritten = [(value, self._written_at), *earlier, (self.sent, asked_at)]
            self._adopt(value)
            self.changed = value
            recently = self._written_at + self.patience > asked_at
            if is_overwritten := recently and (
                self._has_trailed or self._may_trail or self.delay > 0
            ):
                earlier.extend(overwritten)  # later writes are yet to show
            self._hearsay = recently and math.isnan(self._lag) and value != self.safe
            if self.wanted == self.safe and (is_overwritten or self.going_safe):
                self.due = True
        else:
            self._explained = False
            self._contradict(asked_at, in_delay)

    def _settle(self, asked_at: float, is_new: bool, *, skipped: bool) -> None:
        if is_new and self._earlier:
            self._learn(asked_at - self.sent_at)
            self._shown_up_to = self.sent_at if self.sent != self.safe else self._shown_up_to
            self._may_trail = self._may_trail or (asked_at == self._back_at and not self._prompt)
            if self.wanted == self.sent and self.refusal == "":  # only the reply was lost
                self.due, self._failing_since = False, None
                self._acknowledged, self._known_on = True, self.sent != self.safe
        elif skipped and math.isnan(self._lag) and not self.delay:
            self._unproven = True
        self._earlier.clear()
        self._settled = self._explained = True
        self._wrong_since, self.contradicted = None, False

    def _learn(self, lag: float) -> None:
        self._unproven = False
        self._has_trailed = self._has_trailed or self._wrong_since is not None
        if not self._prompt and not lag <= self._lag:
            self._lag = lag

    def _adopt(self, value: float) -> None:
        self.sent, self._known_on = value, value != self.safe
        self._earlier.clear()
        self._settled = self._explained = True
        self._wrong_since = self.doubt_since = None
        self._acknowledged = self.contradicted = False
        self._was_on = self._was_on or self._known_on

    def _contradict(self, asked_at: float, in_delay: bool) -> None:
        if not math.isnan(self.wanted):
            self.contradicted = not in_delay
            if self._wrong_since is None:
                self._wrong_since = max(asked_at, self.sent_at + self.delay)

    def _note_trouble(self) -> None:
        calm = self._wrong_since is self._failing_since is self.changed is self.doubt_since is None
        (self._troubled.discard if calm else self._troubled.add)(self.channel.name)

    # What follows from it

    @property
    def patience(self) -> float:
        """The seconds for which the read-back may still show a value that has been replaced."""
        if math.isnan(self._lag):
            return self.delay or LONGEST_LAG * self.readable
        return max(self.delay, min(2 * self._lag, LONGEST_LAG))

    @property
    def confirmed(self) -> bool:
        """Whether the device holds the wanted value, by the best evidence that it can give."""
        if not self.readable:
            return self._acknowledged and not (self.due or self._lost)
        if not (self._settled and self._read_since) or self.changed is not None:
            return False
        if self.due:  # it takes no write, but it may hold the value all the same
            believed = self._agree(self.wanted, self.seen) and not (
                self._unproven and self._took_on
            )
            return believed and self.seen_at + _JITTER >= self.wanted_at + self.patience
        since = max(self.wanted_at, self.sent_at)
        return not math.isnan(self.wanted) and self.seen_at + _JITTER >= since + self.delay

    @property
    def seen_on(self) -> bool:
        """Whether it was last read back away from its safe value."""
        return abs(self.seen - self.safe) > 0

    @property
    def read_back(self) -> bool:
        """Whether `confirmed` rests on a reading, and not on an acknowledgement alone."""
        return self.readable and not (self._unproven and self._took_on)

    @property
    def always_safe(self) -> bool:
        """Whether no other value than the safe one has ever been sent or seen."""
        return not self._was_on

    @property
    def never_on(self) -> bool:
        """Whether it has been confirmed safe, and has never been sent or shown anything else."""
        return self._was_safe and not self._was_on and not self.contradicted

    @property
    def is_switching(self) -> bool:
        """Whether a write that switches it on or off may be under way."""
        return self._writing and self.due and (self.wanted != self.safe) != self._known_on

    @property
    def needs_first_proof(self) -> bool:
        """Whether an early read could show that its read-back is prompt."""
        return (
            math.isnan(self._lag) and bool(self._earlier) and not (self._read_since or self.delay)
        )

    def is_start(self, value: float) -> bool:
        """Whether writing this value would switch it on."""
        return value != self.safe and not self._known_on

    def may_yet_show(self, now: float, read_time: float) -> bool:
        """Whether it is too early to doubt it, given the seconds that a reading may take."""
        if self._lost or (self.due and not self._settled):
            return now < self.wanted_at + read_time
        return now < max(self.wanted_at, self.sent_at) + self.patience + read_time

    def wrong_for(self) -> float:
        """The seconds for which its device has answered, and yet not followed."""
        if self.doubt_since is not None and not self._acknowledged:
            return 0.0
        failing = None if self.confirmed else self._failing_since
        times = [time for time in (self._wrong_since, failing) if time is not None]
        return self.seen_at - min(times, default=self.seen_at)
