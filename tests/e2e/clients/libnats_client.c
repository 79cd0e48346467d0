/* Publishes at one server and subscribes at another with the C client, and prints what it sees. */
#include <nats/nats.h>
#include <stdio.h>
#include <stdlib.h>

#define PATIENCE_MS 60000
#define MUST(call) must(call, #call)

static void must(natsStatus status, const char *call) {
    if (status != NATS_OK) {
        fprintf(stderr, "%s: %s\n", call, natsStatus_GetText(status));
        exit(1);
    }
}

static void echo(natsConnection *connection, natsSubscription *subscription, natsMsg *request, void *unused) {
    MUST(natsConnection_PublishString(connection, natsMsg_GetReply(request), natsMsg_GetData(request)));
    natsMsg_Destroy(request);
}

int main(int count, char **words) {
    natsConnection *here, *there;
    natsSubscription *events, *limited, *service;
    natsMsg *message;
    natsStatus status;
    const char *value;

    MUST(natsConnection_ConnectTo(&here, words[1]));
    MUST(natsConnection_ConnectTo(&there, words[2]));
    MUST(natsConnection_SubscribeSync(&events, there, "c.events.*"));
    MUST(natsConnection_SubscribeSync(&limited, there, "c.events.>"));
    MUST(natsSubscription_AutoUnsubscribe(limited, 1));
    MUST(natsConnection_QueueSubscribe(&service, there, "c.echo", "workers", echo, NULL));

    /* Interest spreads in order, so once the last subscription answers, all are known. */
    while ((status = natsConnection_RequestString(&message, here, "c.echo", "hello", PATIENCE_MS)) == NATS_NO_RESPONDERS)
        nats_Sleep(5);
    MUST(status);
    printf("reply %s\n", natsMsg_GetData(message));

    MUST(natsConnection_PublishString(here, "c.events.one", "first"));
    MUST(natsMsg_Create(&message, "c.events.two", NULL, "second", 6));
    MUST(natsMsgHeader_Set(message, "Key", "value"));
    MUST(natsConnection_PublishMsg(here, message));
    for (int i = 0; i < 2; i++) {
        MUST(natsSubscription_NextMsg(&message, events, PATIENCE_MS));
        printf("event %s\n", natsMsg_GetData(message));
    }
    MUST(natsMsgHeader_Get(message, "Key", &value));
    printf("header %s\n", value);
    MUST(natsSubscription_NextMsg(&message, limited, PATIENCE_MS));
    printf("limited %s\n", natsMsg_GetData(message));

    if (natsConnection_RequestString(&message, here, "c.nobody", "", PATIENCE_MS) == NATS_NO_RESPONDERS)
        puts("no responders");
    MUST(natsConnection_FlushTimeout(there, PATIENCE_MS));
    return 0;
}
