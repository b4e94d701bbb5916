/* Decoders for the entries of Kaldi's binary tables, with their Python bindings. twins/decode.py
 * defines what each computes. Each join takes a run of utterances, so that one call serves many. */

enum {
    NEED_MORE = -1,
    MALFORMED = -2,
    FIELD = 5
}; /* a number is a size byte of 4, then four bytes */

/* The extent of some frames of posteriors; its bytes may instead be NEED_MORE or MALFORMED. */
typedef struct {
    idx bytes, entries, weights;
} Extent;

/* Where decoded posteriors go, how much is there, and how much fits. */
typedef struct {
    int32_t *offsets, *ids, *sizes;
    float *weights;
    idx frames, entries, values, most_entries, most_values;
} Sink;

/* Plain posteriors hold nothing but numbers, so every fifth byte is 4. */
static Extent measure_pairs(const uint8_t *data, idx length, idx frames) {
    idx at = 0, t = 0;
    uint8_t wrong = 0;
    for (; t < frames && length - at >= FIELD; t++) {
        idx count = int_at(data + at + 1);
        if (count < 0) return (Extent){MALFORMED};
        at += FIELD + 2 * FIELD * count;
    }
    for (idx field = 0, end = MIN(at, length); field < end; field += FIELD)
        wrong |= data[field] ^ 4;
    if (wrong || t < frames || at > length) return (Extent){wrong ? MALFORMED : NEED_MORE};
    idx entries = (at / FIELD - frames) / 2;
    return (Extent){at, entries, entries};
}

static int decode_pairs(const uint8_t *data, idx length, idx frames, Sink *sink) {
    int32_t *restrict offsets = sink->offsets + sink->frames, *restrict ids = sink->ids;
    float *restrict weights = sink->weights;
    idx at = 0, n = sink->entries, most = MIN(sink->most_entries, sink->most_values);
    for (idx t = 0; t < frames; t++) {
        idx count = length - at < FIELD ? -1 : int_at(data + at + 1), e = 0;
        at += FIELD;
        if (count < 0 || count > most - n || 2 * FIELD * count > length - at) return MALFORMED;
#define PAIR(e) \
    ids[n + e] = int_at(data + at + 10 * e + 1), memcpy(weights + n + e, data + at + 10 * e + 6, 4)
        if (most - n >= 4 &&
            length - at >= 40) /* extra copies cost less than a mispredicted branch */
            UNROLLED_FOR (; e < 4; e++) PAIR(e);
        for (; e < count; e++) PAIR(e);
#undef PAIR
        offsets[t] = (int32_t)n;
        n += count, at += 2 * FIELD * count;
    }
    sink->frames += frames, sink->entries = sink->values = n;
    return 0;
}

/* Gaussian posteriors: an entry is an id and a float vector. Without a sink, this only measures. */
INLINE Extent walk_vectors(const uint8_t *data, idx length, idx frames, Sink *sink) {
    enum { HEADER = 13 };
    Extent extent = {0};
    idx at = 0;
    for (idx t = 0; t < frames; t++) {
        if (length - at < FIELD) return (Extent){NEED_MORE};
        idx count = int_at(data + at + 1);
        if (data[at] != 4 || count < 0) return (Extent){MALFORMED};
        at += FIELD;
        if (sink) sink->offsets[sink->frames++] = (int32_t)sink->entries;
        for (; count; count--) {
            if (length - at < HEADER) return (Extent){NEED_MORE};
            idx size = int_at(data + at + 9);
            if (data[at] != 4 || memcmp(data + at + FIELD, "FV \4", 4) || size < 0)
                return (Extent){MALFORMED};
            if ((length - at - HEADER) / 4 < size) return (Extent){NEED_MORE};
            if (sink) {
                if (sink->entries == sink->most_entries || size > sink->most_values - sink->values)
                    return (Extent){MALFORMED};
                sink->ids[sink->entries] = int_at(data + at + 1);
                sink->sizes[sink->entries++] = (int32_t)size;
                memcpy(sink->weights + sink->values, data + at + HEADER, 4 * size);
                sink->values += size;
            }
            at += HEADER + 4 * size, extent.entries++, extent.weights += size;
        }
    }
    extent.bytes = at;
    return extent;
}

/* Map ids through `table`, scale their weights, drop zeros, and add up a frame's neighbouring
 * entries that get the same id (as a state's self-loop and exit do). `marks` has a zero for each
 * entry and one more. The loop over entries has no branch that depends on them. The result is how
 * many are left, or MALFORMED. */
static idx map_entries(const Sparse *post, const int32_t *table, const float *scales,
                       int32_t *restrict marks, int32_t *restrict offsets, int32_t *restrict ids,
                       float *restrict weights) {
    idx entries = post->offsets[post->frames];
    int32_t n = 0, last = -1, wrong = 0;
    for (idx t = 0; t < post->frames; t++) marks[post->offsets[t]] = -1;
    for (idx e = 0; e < entries; e++) {
        int32_t id = table[post->ids[e]];
        float weight = scales ? post->weights[e] * scales[post->ids[e]] : post->weights[e];
        int32_t kept = -(weight != 0);
        wrong |= id;
        last |= marks[e];
        marks[e] = n;
        ids[n] = id, weights[n] = 0;
        int32_t meets = kept & (id == last);
        weights[n - meets] += weight;
        n += (kept & 1) - meets;
        last = (id & kept) | (last & ~kept);
    }
    marks[entries] = n;
    for (idx t = 0; t <= post->frames; t++) offsets[t] = marks[post->offsets[t]];
    return wrong < 0 ? MALFORMED : n;
}

/* ---- Python bindings ---- */

/* The entries of a join: each a tuple of its bytes, its frames and, for a matrix, whether it is CM.
 */
typedef struct {
    Py_buffer view;
    Py_ssize_t frames;
    int compressed;
} Part;
typedef struct {
    Part *items;
    idx count, frames;
} Parts;

static Parts open_parts(Call *call, PyObject *list) {
    idx length = PyList_Size(list);
    Parts parts = {call->ok ? PyMem_Calloc(length + 1, sizeof(Part)) : NULL};
    if (call->ok && !parts.items) PyErr_NoMemory(), call->ok = 0;
    while (call->ok && parts.count < MIN(length, PyList_Size(list))) {
        Part *part = parts.items + parts.count;
        PyObject *item = PyList_GetItem(list, parts.count), *ignored;
        if (!require(call, PyTuple_Check(item), "a part is not a tuple")) break;
        if (!(call->ok = PyArg_ParseTuple(item, "y*nOp", &part->view, &part->frames, &ignored,
                                          &part->compressed)))
            break;
        parts.count++;
        if (require(call, part->frames >= 0 && part->frames <= INT32_MAX,
                    "a length is out of range"))
            parts.frames += part->frames;
    }
    return parts;
}

static void close_parts(Parts parts) {
    while (parts.count) PyBuffer_Release(&parts.items[--parts.count].view);
    PyMem_Free(parts.items);
}

static int join_matrices(Parts parts, idx cols, float limit, float *out) {
    int bounded = 1;
    for (Part *part = parts.items; part < parts.items + parts.count; out += part++->frames * cols) {
        if (part->compressed) CHOSEN(&kernels)->decompress(part->view.buf, part->frames, cols, out);
        else if (part->view.len) memcpy(out, part->view.buf, part->view.len);
        bounded &= CHOSEN(&kernels)->bounded(out, part->frames * cols, limit);
    }
    return bounded;
}

FUNCTION(join_matrices) {
    PyObject *list, *o;
    float limit;
    PARSE("O!fO", &PyList_Type, &list, &limit, &o);
    Array out = array(&call, o, 'f', 2, WRITE);
    Parts parts = open_parts(&call, list);
    idx cols = out.shape[1];
    shaped(&call, out, parts.frames, cols, 0);
    for (Part *part = parts.items; call.ok && part < parts.items + parts.count; part++)
        require(&call,
                part->view.len ==
                    (part->compressed ? 16 + (8 + part->frames) * cols : 4 * part->frames * cols),
                "a matrix has the wrong number of bytes");
    RUN(status = join_matrices(parts, cols, limit, out.data));
    close_parts(parts);
    DONE(PyBool_FromLong(status));
}

FUNCTION(measure_posteriors) { /* too short to release the GIL */
    PyObject *o;
    Py_ssize_t start, frames;
    int vectors;
    PARSE("Onnp", &o, &start, &frames, &vectors);
    Array bytes = array(&call, o, 'B', 1, 0);
    if (!require(&call, start >= 0 && start <= bytes.shape[0] && frames >= 0,
                 "the start or length is out of range"))
        DONE(NULL);
    const uint8_t *data = (uint8_t *)bytes.data + start;
    idx length = bytes.shape[0] - start;
    Extent extent =
        vectors ? walk_vectors(data, length, frames, NULL) : measure_pairs(data, length, frames);
    require(&call, extent.bytes != MALFORMED, "malformed posteriors");
    DONE(extent.bytes < 0 ? NONE
                          : Py_BuildValue("n(nn)", extent.bytes, extent.entries, extent.weights));
}

static int join_posteriors(Parts parts, Sink *sink) {
    for (Part *part = parts.items; part < parts.items + parts.count; part++)
        if (sink->sizes ? walk_vectors(part->view.buf, part->view.len, part->frames, sink).bytes < 0
                        : decode_pairs(part->view.buf, part->view.len, part->frames, sink))
            return 0;
    sink->offsets[sink->frames] = (int32_t)sink->entries;
    return sink->entries == sink->most_entries && sink->values == sink->most_values;
}

FUNCTION(join_posteriors) {
    PyObject *list, *o[4];
    PARSE("O!OOOO", &PyList_Type, &list, THREE(o), &o[3]);
    Array offsets = array(&call, o[0], 'i', 1, WRITE), ids = array(&call, o[1], 'i', 1, WRITE);
    Array sizes = array(&call, o[2], 'i', 1, WRITE | OPTIONAL),
          weights = array(&call, o[3], 'f', 1, WRITE);
    Parts parts = open_parts(&call, list);
    shaped(&call, offsets, parts.frames + 1, 0, 0);
    if (sizes.data) shaped(&call, sizes, ids.shape[0], 0, 0);
    require(&call, MAX(ids.shape[0], weights.shape[0]) <= INT32_MAX, "too many posteriors");
    Sink sink = {offsets.data,
                 ids.data,
                 sizes.data,
                 weights.data,
                 .most_entries = ids.shape[0],
                 .most_values = weights.shape[0]};
    RUN(status = join_posteriors(parts, &sink));
    close_parts(parts);
    require(&call, status, "malformed posteriors");
    DONE(NONE);
}

FUNCTION(map_posteriors) {
    PyObject *p[3], *q[3], *o[2];
    PARSE("(OOO)OO(OOO)", THREE(p), &o[0], &o[1], THREE(q));
    Array table = array(&call, o[0], 'i', 1, 0), scales = array(&call, o[1], 'f', 1, OPTIONAL);
    Sparse post = sparse(&call, p, table.shape[0]);
    Array offsets = array(&call, q[0], 'i', 1, WRITE), ids = array(&call, q[1], 'i', 1, WRITE);
    Array weights = array(&call, q[2], 'f', 1, WRITE);
    if (scales.data) shaped(&call, scales, table.shape[0], 0, 0);
    shaped(&call, offsets, post.frames + 1, 0, 0);
    shaped(&call, ids, call.ok ? post.offsets[post.frames] : 0, 0, 0);
    shaped(&call, weights, ids.shape[0], 0, 0);
    int32_t *marks = scratch((ids.shape[0] + 1) * sizeof(int32_t));
    idx count = 0;
    status = marks ? 0 : -1;
    if (marks)
        RUN(count = map_entries(&post, table.data, scales.data, marks, offsets.data, ids.data,
                                weights.data));
    free(marks);
    require(&call, count >= 0, "an id is out of range");
    DONE(PyLong_FromSsize_t(count));
}
