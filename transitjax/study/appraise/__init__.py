"""Which remedy is worth its price: today's service and some options, on the same days."""
