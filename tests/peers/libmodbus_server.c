/* A Modbus device that shares no code with scanrig: `libmodbus_server tcp PORT` or `rtu PATH`.
 * It is unit 1. It prints a line once it listens, and serves one client at a time. */
#include <errno.h>
#include <modbus/modbus.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv) {
    if (argc != 3)
        return 2;
    signal(SIGPIPE, SIG_IGN);
    int tcp = strcmp(argv[1], "tcp") == 0;
    modbus_t *link = tcp ? modbus_new_tcp("127.0.0.1", atoi(argv[2]))
                         : modbus_new_rtu(argv[2], 115200, 'N', 8, 1);
    modbus_set_slave(link, 1);

    modbus_mapping_t *tables = modbus_mapping_new(2100, 100, 12000, 20);
    /* 123456.0 as a float, in the orders ABCD, CDAB, BADC and DCBA; then -2; then 2^40. */
    const uint16_t inputs[] = {0x47F1, 0x2000, 0x2000, 0x47F1, 0xF147, 0x0020, 0x0020,
                               0xF147, 0xFFFE, 0x0000, 0x0100, 0x0000, 0x0000};
    memcpy(tables->tab_input_registers, inputs, sizeof inputs);
    tables->tab_input_bits[9] = 1;

    int listener = tcp ? modbus_tcp_listen(link, 1) : modbus_connect(link);
    if (listener < 0) {
        perror(argv[2]);
        return 1;
    }
    puts("listening");
    fflush(stdout);

    uint8_t request[MODBUS_MAX_ADU_LENGTH];
    while (!tcp || modbus_tcp_accept(link, &listener) >= 0) {
        int size;
        while ((size = modbus_receive(link, request)) >= 0)
            if (size)
                modbus_reply(link, request, size, tables);
        if (tcp)
            modbus_close(link);
        else if (errno != EMBBADCRC && errno != ETIMEDOUT)
            break;
    }
    return 1;
}
