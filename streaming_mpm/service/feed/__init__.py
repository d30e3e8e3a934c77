"""One feed on a solver thread: inputs in, one commit out. No asyncio."""
