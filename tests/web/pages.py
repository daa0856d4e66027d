"""Reading a page in the browser."""

from playwright.sync_api import expect

MARKUP = '<img src="x" onerror="document.title=1"><b>bold</b></script>&amp;'

expect.set_options(timeout=20_000)


def traces(page, title):
    chart = page.locator("section", has=page.get_by_role("heading", name=title)).locator(".chart")
    expect(chart.locator(".legend")).to_be_visible()
    return chart.evaluate("n => Object.fromEntries(n.data.map(t => [t.name, [t.x, t.y]]))")
