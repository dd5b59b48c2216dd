-- The options of attach and adopt. Each has a rule: what it must be, and a function
-- that returns its value for the library, or nil for a wrong one.

local parts = ...

local system = parts.system

local function c_string(s)
    return type(s) == "string" and s ~= "" and not s:find("\0", 1, true) and s or nil
end

local function whole(n, least, most)
    return type(n) == "number" and n >= least and n <= most and n % 1 == 0 and n or nil
end

local function user_id(n) return whole(n, 0, 2 ^ 32 - 1) end

-- Returns a list of names as a set.
local function names(list)
    if type(list) ~= "table" then return nil end
    local set = {}
    for i, name in pairs(list) do
        if type(i) ~= "number" or type(name) ~= "string" then return nil end
        set[name] = true
    end
    return set
end

local NAMES = { 'a list of names, such as { "dogs" }', names }
local LRU = { exact = 0, lazy = 1, s3fifo = 2 }
local AUTO_SHARDS = 2 ^ 32 - 1

local rules = {
    dir = { "a path", c_string },
    owner = { "a numeric user id", user_id },
    user = { "the name or the numeric id of a user of this host", function(who)
        return (c_string(who) or user_id(who)) and system.user(who)
    end },
    only = NAMES,
    except = NAMES,
    persist = NAMES,
    shards = { 'a count or "auto"', function(n) return n == "auto" and AUTO_SHARDS or whole(n, 1, 2 ^ 31 - 1) end },
    lru = { '"exact", "lazy" or "s3fifo"', function(name) return LRU[name] end },
    timeout = { "a number of seconds, from 0 to 4,000,000", function(s)
        return type(s) == "number" and s >= 0 and s <= 4e6 and math.ceil(s * 1000) or nil
    end },
    -- A string, as the number 0660 is decimal in Lua.
    mode = { 'octal digits in a string, such as "0660"', function(s)
        return type(s) == "string" and s:find("^0?[67][0-7][0-7]$") and tonumber(s, 8) or nil
    end },
}

local options = { c_string = c_string }

function options.fail(format, ...)
    error("shdict: " .. format:format(...), 0)
end

-- Returns the values of the given options, which must be among the allowed ones.
function options.parse(taker, given, allowed)
    if given ~= nil and type(given) ~= "table" then
        options.fail("%s takes a table of options, not a %s", taker, type(given))
    end
    local known, values = names(allowed), {}
    for name, value in pairs(given or {}) do
        if not known[name] then
            options.fail("%s has no option %q, only %s", taker, tostring(name), table.concat(allowed, ", "))
        end
        values[name] = rules[name][2](value) or options.fail("the option %s must be %s", name, rules[name][1])
    end
    return values
end

return options
