"""From records to the facts and sentences that the terminal, pages, reports and messages show."""
