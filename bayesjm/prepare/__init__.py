"""From follow-back calendars and urine tests to the two tables that a model needs."""

from bayesjm.prepare.calendars import align_weekday, any_use, fill_calendar, landmark, log_amount
from bayesjm.prepare.relapse import relapse_intervals

__all__ = ["align_weekday", "any_use", "fill_calendar", "landmark", "log_amount", "relapse_intervals"]
