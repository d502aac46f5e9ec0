"""The pages, and the chart code that the report shares with them."""
