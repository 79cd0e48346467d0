"""Does what libnats_client.c does, with nats-core, which needs Python 3.13."""

import asyncio
import sys

from nats.client import NoRespondersError, connect

PATIENCE_S = 60


async def main():
    async with await connect(sys.argv[1], timeout=PATIENCE_S) as here, await connect(sys.argv[2]) as there:
        events, limited = await there.subscribe("core.events.*"), await there.subscribe("core.events.>")
        service = await there.subscribe("core.echo", queue="workers")

        async def echo():
            request = await service.next(PATIENCE_S)
            await there.publish(request.reply, request.data)

        echoing, reply = asyncio.create_task(echo()), None
        while reply is None:
            try:
                reply = await here.request("core.echo", b"hello", timeout=PATIENCE_S)
            except NoRespondersError:
                await asyncio.sleep(0.005)
        await echoing
        print("reply", reply.data.decode())

        await here.publish("core.events.one", b"first")
        await here.publish("core.events.two", b"second", headers={"Key": "value"})
        for _ in range(2):
            message = await events.next(PATIENCE_S)
            print("event", message.data.decode())
        print("header", message.headers.get("Key"))
        print("limited", (await limited.next(PATIENCE_S)).data.decode())
        try:
            await here.request("core.nobody", b"", timeout=PATIENCE_S)
        except NoRespondersError:
            print("no responders")


asyncio.run(main())
