/* A hash table of the first words of a text's lines. twins/lines.py defines it. */

#include "module.h"

typedef struct {
    int32_t start, end, next, foreign;
} Line;

static int is_space(uint8_t byte) { return byte == ' ' || (byte >= '\t' && byte <= '\r'); }

/* Where a word ends without a suffix like (2), of one to three digits. */
static idx before_variant(const uint8_t *text, idx start, idx end) {
    if (end == start || text[end - 1] != ')') return end;
    idx at = end - 2;
    while (at > start && end - at <= 4 && text[at] >= '0' && text[at] <= '9') at--;
    return at > start && at < end - 2 && text[at] == '(' ? at : end;
}

static void index_lines(const uint8_t *text, idx size, int variants, Line *lines, idx count,
                        int32_t *heads, idx slots) {
    uint32_t crc_table[256];
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xedb88320 : 0);
        crc_table[byte] = crc;
    }
    idx at = 0;
    for (idx number = 0; number < count; number++) {
        while (at < size && text[at] != '\n' && is_space(text[at])) at++;
        idx start = at;
        while (at < size && !is_space(text[at])) at++;
        idx end = variants ? before_variant(text, start, at) : at;
        uint32_t crc = ~0u, bits = 0;
        for (idx i = start; i < end; i++) {
            uint8_t lower = text[i] + ((uint8_t)(text[i] - 'A') < 26 ? 'a' - 'A' : 0);
            crc = crc >> 8 ^ crc_table[(crc ^ lower) & 255];
            bits |= text[i];
        }
        lines[number] =
            (Line){start, end, ~crc & (slots - 1), bits >> 7}; /* `next` is its slot for now */
        const uint8_t *line_end = at < size ? memchr(text + at, '\n', size - at) : NULL;
        at = line_end ? line_end - text + 1 : size;
    }
    memset(heads, -1, slots * sizeof *heads);
    for (idx number = count - 1; number >= 0; number--) {
        idx slot = lines[number].next;
        lines[number].next = heads[slot];
        heads[slot] = number;
    }
}

FUNCTION(index_lines) {
    PyObject *o[3];
    int variants;
    PARSE("OpOO", &o[0], &variants, &o[1], &o[2]);
    Array text = array(&call, o[0], 'B', 1, 0), lines = array(&call, o[1], 'i', 2, WRITE);
    Array heads = array(&call, o[2], 'i', 1, WRITE);
    idx slots = heads.shape[0];
    shaped(&call, lines, lines.shape[0], 4, 0);
    require(&call, MAX(text.shape[0], MAX(lines.shape[0], slots)) < INT32_MAX,
            "the text is too long");
    require(&call, slots > 0 && !(slots & (slots - 1)), "the number of slots is no power of two");
    RUN(index_lines(text.data, text.shape[0], variants, lines.data, lines.shape[0], heads.data,
                    slots));
    DONE(NONE);
}

MODULE(_lines, 1, METHOD(index_lines))
